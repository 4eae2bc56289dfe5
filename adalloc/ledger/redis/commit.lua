-- Commit one batch atomically: offsets, charges, holds, frequency counts, outbox, ids and sums.
--
-- ARGV[1] is the JSON of commit.CommitHeader. Then come one packed table of charges for each table, an
-- outbox and a list of ids for each source, the holds and the frequency counts.
-- Redis does not undo a script that stops halfway, so everything is checked before the first write.

-- include charges
-- include frequency
-- include holds
-- include windows

local prefix, batch = KEYS[1], cjson.decode(ARGV[1])
local state = prefix .. 'state'
local read_table = batch.in_windows and read_window or read_whole

local function reply(verdict)
  local tables = {}
  for i, name in ipairs(batch.read) do
    tables[i] = redis.call('GET', prefix .. 'ledger:' .. name) or ''
  end
  local positions = redis.call('HGETALL', prefix .. 'positions')
  local trained_to = redis.call('GET', prefix .. 'trained-to')
  return {verdict, redis.call('HGETALL', state), positions, trained_to, tables}
end

local function stored_offset(source)
  local position = redis.call('HGET', prefix .. 'positions', source)
  return position and cjson.decode(position).next_offset or -1
end

-- 1. Is this the ledger, and are these the campaigns and offsets, that the batch was decided on?

local commits, halted, repaired, campaigns, closed = unpack(
  redis.call('HMGET', state, 'commits', 'halted', 'repaired', 'campaigns', 'closed'))
if halted or tonumber(commits or 0) < batch.commits or tonumber(repaired or 0) ~= batch.repaired then
  return reply('behind')
end
for _, name in ipairs(batch.known) do -- a table that was evicted would read as nothing spent
  local is_dropped = closed and name:find(':') and not redis.call('ZSCORE', prefix .. 'sheets', name)
  if redis.call('EXISTS', prefix .. 'ledger:' .. name) == 0 and not is_dropped then
    return reply('behind')
  end
end
for _, each in ipairs(batch.advances) do
  if stored_offset(each.source) ~= each.expected then return reply('fenced') end
end
if tonumber(campaigns or 0) ~= batch.campaigns then return reply('stale') end

-- 2. Does every limit cover its charge, and is no hold billed or released twice?

local writes = {}
for i, each in ipairs(batch.charged) do
  if closed and each.day > 0 and each.day <= tonumber(closed) then return reply('stale') end
  writes[i] = charged(prefix .. 'ledger:' .. each.name, ARGV[1 + i], read_table)
  if not writes[i] then return reply('over_limit') end
end
local records = records_after(prefix, batch.frequency)
if not records then return reply('over_limit') end
if not has_room(prefix, batch.holds, read_table) then return reply('over_limit') end
if not marks_are_new(prefix, batch.holds) then return reply('stale') end

-- 3. Charge. A day's first batch notes the totals before it, for the live ratio.

for _, each in ipairs(batch.tallies) do
  local key = prefix .. 'tally:' .. each[1]
  if each[2].events and not redis.call('HGET', key, 'events') then
    redis.call('HSET', key, 'opening', redis.call('GET', prefix .. 'ledger:total') or '')
    redis.call('HSET', key, 'opening_billing', redis.call('GET', prefix .. 'ledger:billing') or '')
  end
end
if #batch.advances > 0 then redis.call('HINCRBY', state, 'commits', 1) end
if #batch.recent_outcomes > 0 then
  redis.call('HSET', state, 'recent_outcomes', batch.recent_outcomes)
end
for i, each in ipairs(batch.charged) do
  local key = prefix .. 'ledger:' .. each.name
  for _, run in ipairs(writes[i]) do redis.call('SETRANGE', key, run.offset, table.concat(run)) end
  if each.day > 0 then redis.call('ZADD', prefix .. 'sheets', each.day, each.name) end
end
write_frequency(prefix, batch.frequency, records)
write_holds(prefix, batch.holds)

-- 4. Move the offsets, and keep the decisions until Kafka has them.

for _, each in ipairs(batch.published) do
  local source, next_offset = unpack(each)
  if stored_offset(source) == next_offset then
    -- Before format 2, a partition's one outbox had a key of its own.
    redis.call('DEL', prefix .. 'backlog:' .. source, prefix .. 'outbox:' .. source)
  end
end
local at = 2 + #batch.charged
for _, each in ipairs(batch.advances) do
  redis.call('HSET', prefix .. 'positions', each.source, each.position)
  redis.call('RPUSH', prefix .. 'backlog:' .. each.source, ARGV[at])
  if each.batches_kept > 0 then
    redis.call('RPUSH', prefix .. 'recent:' .. each.source, ARGV[at + 1])
    redis.call('LTRIM', prefix .. 'recent:' .. each.source, -each.batches_kept, -1)
  end
  at = at + 2
end

-- 5. Keep each day's sums, and count the events of each bucket that the sample keeps.

for _, each in ipairs(batch.tallies) do
  local key = prefix .. 'tally:' .. each[1]
  for field, amount in pairs(each[2]) do redis.call('HINCRBYFLOAT', key, field, amount) end
  redis.call('PEXPIRE', key, batch.days_kept * 86400000)
end
for _, each in ipairs(batch.buckets) do
  if redis.call('ZSCORE', prefix .. 'sample-slots', each[1]) then
    redis.call('HINCRBY', prefix .. 'sample-counts', each[1], each[2])
  end
end

-- 6. Drop the oldest dates. They go by count, so that no wrong date can push a live one out, and
-- `closed` makes sure that a dropped date is never charged again.

if #batch.charged > 0 and redis.call('ZCARD', prefix .. 'sheets') > batch.days_kept then
  local tables, days, last = redis.call('ZRANGE', prefix .. 'sheets', 0, -1, 'WITHSCORES'), 0, nil
  for i = #tables - 1, 1, -2 do
    local name, day = tables[i], tonumber(tables[i + 1])
    if day ~= last and name:sub(1, 5) ~= 'span-' then -- a span's last day may be yet to come
      days, last = days + 1, day
      if days == batch.days_kept + 1 then redis.call('HSET', state, 'closed', day) end
    end
    if days > batch.days_kept then
      redis.call('DEL', prefix .. 'ledger:' .. name)
      redis.call('ZREM', prefix .. 'sheets', name)
    end
  end
end

return reply('committed')
