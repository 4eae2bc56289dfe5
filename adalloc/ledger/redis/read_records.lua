-- The records that have changed since a reader last looked, or else all of them.
--
-- ARGV: the SHA-1 of the head that the reader has, how many accounts it knows, and 1 if it wants
-- creatives. Returns the head, 1 if all records follow, the accounts that it lacks, and one or two
-- lists of names and values by turns.

local prefix, known, wants_creatives = KEYS[1], ARGV[1], ARGV[3] == '1'
local head = redis.call('GET', prefix .. 'campaigns') or ''
if redis.sha1hex(head) == known then return {head, 0, {}, {}} end

-- Each entry has the digest of the head before its edit. Versions would not do, since a Redis that
-- has lost an edit gives the next one the same number.
local touched, back = {}, 1
while known ~= '' and head ~= '' do
  local entry = redis.call('LRANGE', prefix .. 'edited', -back, -back)[1]
  if not entry then break end
  local before, names = cmsgpack.unpack(entry)
  for _, name in ipairs(names) do touched[name] = true end
  if before == known then
    local found = {}
    for name in pairs(touched) do
      local hash = name:sub(1, 10) == 'creatives:' and 'creatives' or 'records'
      if wants_creatives or hash == 'records' then
        found[#found + 1] = name
        found[#found + 1] = redis.call('HGET', prefix .. hash, name) or ''
      end
    end
    return {head, 0, redis.call('LRANGE', prefix .. 'accounts', ARGV[2], -1), found}
  end
  back = back + 1
end
local accounts = redis.call('LRANGE', prefix .. 'accounts', 0, -1)
local creatives = wants_creatives and redis.call('HGETALL', prefix .. 'creatives') or {}
return {head, 1, accounts, redis.call('HGETALL', prefix .. 'records'), creatives}
