-- The records that have changed since a reader last looked, or else all of them.
--
-- ARGV: the SHA-1 of the head that the reader has, and how many accounts it knows. Returns the head,
-- 1 if all records follow, their names and values by turns, and the accounts that it lacks.

local prefix, known = KEYS[1], ARGV[1]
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
      found[#found + 1] = name
      found[#found + 1] = redis.call('HGET', prefix .. 'records', name) or ''
    end
    return {head, 0, found, redis.call('LRANGE', prefix .. 'accounts', ARGV[2], -1)}
  end
  back = back + 1
end
return {head, 1, redis.call('HGETALL', prefix .. 'records'), redis.call('LRANGE', prefix .. 'accounts', 0, -1)}
