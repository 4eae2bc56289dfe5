-- Make one edit of the records, with its history, unless another edit was made since they were read.
--
-- ARGV[1] is the MessagePack of editing.Writes. Returns false if it changed nothing.
-- Redis does not undo a script that stops halfway, so everything is checked before the first write.

-- include spans

local prefix, edit = KEYS[1], cmsgpack.unpack(ARGV[1])
local state, records, edited = prefix .. 'state', prefix .. 'records', prefix .. 'edited'
local function hash_of(field) return field:sub(1, 10) == 'creatives:' and 'creatives' or 'records' end
local history, index = prefix .. 'history', prefix .. 'history-index'

if redis.sha1hex(redis.call('GET', prefix .. 'campaigns') or '') ~= edit.read then return false end
local spans = summed_spans(prefix, edit.spans)
if not spans then return false end

-- 1. The records. A full Redis lets a script write on once its first write, which must need no
-- memory, is made.

if edit.may_pass_maxmemory then redis.call('DEL', prefix .. 'probe') end
redis.call('HSET', state, 'format', edit.format, 'campaigns', edit.version)
redis.call('SET', prefix .. 'campaigns', edit.head)
if edit.starts_afresh then
  redis.call('DEL', records, prefix .. 'creatives', edited, prefix .. 'accounts', history, index)
  redis.call('HDEL', state, 'history_bytes')
end
local touched = {}
for name, value in pairs(edit.records) do
  local key = prefix .. hash_of(name)
  if value == '' then redis.call('HDEL', key, name) else redis.call('HSET', key, name, value) end
  touched[#touched + 1] = name
end
for _, account in ipairs(edit.accounts) do redis.call('RPUSH', prefix .. 'accounts', account) end
for name, amount in pairs(edit.credits) do redis.call('HSET', prefix .. 'credits', name, amount) end
write_spans(prefix, spans)

-- 2. An advertiser's total is noted in the very step that switches its prepayment on or off. No
-- commit can come between, and the next finds the campaigns' version changed.

local switches = {}
for _, each in ipairs(edit.switches) do
  local totals, change = redis.call('GET', prefix .. 'ledger:total') or '', edit.changes[each.change]
  local billed = each.offset < #totals and struct.unpack('<i8', totals, each.offset + 1) or 0
  billed = string.format('%.0f', billed)
  local noted = (redis.call('HGET', records, each.name) or '') .. each.opening .. billed .. ']\n'
  redis.call('HSET', records, each.name, noted)
  change.json = change.json:sub(1, -2) .. ',"billed_micros":' .. billed .. '}'
  touched[#touched + 1], switches[#switches + 1] = each.name, {each.name, noted}
end

-- 3. Tell read_records.lua what to read again. After a large edit, that is everything.

if #touched > edit.most_touched or edit.starts_afresh then
  redis.call('DEL', edited)
else
  redis.call('RPUSH', edited, cmsgpack.pack(edit.read, touched))
  redis.call('LTRIM', edited, -edit.edits_kept, -1)
end

-- 4. Keep the changes until Kafka has them, and the newest in the history.

local count, bytes = 0, 0
for _, each in ipairs(edit.changes) do
  if each.is_unsent then redis.call('RPUSH', prefix .. 'unsent-changes', each.json) end
  if each.is_listed then
    redis.call('HSET', history, each.id, each.json)
    count = redis.call('RPUSH', index, cmsgpack.pack({each.id, #each.json, each.account}))
    bytes = redis.call('HINCRBY', state, 'history_bytes', #each.json)
  end
end
while count > 1 and (count > edit.changes_kept or bytes > edit.bytes_kept) do
  local oldest = cmsgpack.unpack(redis.call('LRANGE', index, 0, 0)[1])
  redis.call('HDEL', history, oldest[1])
  redis.call('LTRIM', index, 1, -1)
  count, bytes = count - 1, redis.call('HINCRBY', state, 'history_bytes', -oldest[2])
end

return switches
