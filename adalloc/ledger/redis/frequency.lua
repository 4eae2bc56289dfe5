-- The frequency counts of a commit. `frequency` is the JSON of a FrequencyHeader, and records are
-- as in engine/frequency.py.
--
-- From `frequency.at` on, ARGV has three lists in MessagePack: the users' hashes, their records as
-- they were read, and the new records of those that are written. Then come the span of each
-- record's parts, and the parts.

local ENTRY_BYTES = 8

-- Where the next entry is whose name starts with `text`, or nil.
local function entry_at(record, text, from)
  local place = record:find(text, from, true)
  while place and place % ENTRY_BYTES ~= 1 do place = record:find(text, place + 1, true) end
  return place
end

-- This is `recounted` of engine/frequency.py.
local function recounted(record, name, change)
  local place = entry_at(record, name, 1)
  local count = change + (place and struct.unpack('<I4', record, place + 4) or 0)
  local entry = count > 0 and name .. struct.pack('<I4', count) or ''
  place = place or #record + 1
  return record:sub(1, place - 1) .. entry .. record:sub(place + ENTRY_BYTES)
end

-- The wins of a name's ledger row, which is its first three bytes, at some positions.
local function counted(record, name, first, last)
  local row, count = name:sub(1, 3), 0
  local place = entry_at(record, row, 1)
  while place do
    local position, wins = struct.unpack('<BI4', record, place + 3)
    if position >= first and position <= last then count = count + wins end
    place = entry_at(record, row, place + ENTRY_BYTES)
  end
  return count
end

-- Add wins to a record that another process has changed. Returns nil if a cap might be passed.
local function with_wins(frequency, number, stored)
  local PART, PART_BYTES, record = '<c4I4dBB', 18, stored
  local from, to = struct.unpack('<I4I4', ARGV[frequency.at + 3], 8 * number - 7)
  for at = from * PART_BYTES + 1, to * PART_BYTES, PART_BYTES do
    local name, added, most, first, last = struct.unpack(PART, ARGV[frequency.at + 4], at)
    if counted(stored, name, first, last) > most then return nil end
    record = recounted(record, name, added)
  end
  return record
end

-- Returns the fields and values to write, shard after shard; or nil if a cap would be passed.
local function records_after(prefix, frequency)
  for _, each in ipairs(frequency.singles) do
    local name, added, cap = unpack(each)
    if tonumber(redis.call('GET', prefix .. 'views:' .. name) or 0) + added > cap then return nil end
  end
  local writes = {}
  if #frequency.shards == 0 then return writes end
  local users = cmsgpack.unpack(ARGV[frequency.at])
  local read = cmsgpack.unpack(ARGV[frequency.at + 1])
  local new = cmsgpack.unpack(ARGV[frequency.at + 2])
  for _, shard in ipairs(frequency.shards) do
    local name, first, last = unpack(shard)
    local stored = redis.call('HMGET', prefix .. name, unpack(users, first + 1, last))
    for at = first + 1, last do
      local record = stored[at - first] or ''
      if record == read[at] then
        record = new[at] or record
      else
        record = with_wins(frequency, at, record)
      end
      if not record then return nil end
      writes[2 * at - 1], writes[2 * at] = users[at], record
    end
  end
  return writes
end

local function write_frequency(prefix, frequency, writes)
  for i = 1, frequency.written do
    local name, first, last, lifetime = unpack(frequency.shards[i])
    local key = prefix .. name
    redis.call('HSET', key, 'format', frequency.format, unpack(writes, 2 * first + 1, 2 * last))
    redis.call('PEXPIRE', key, lifetime)
  end
  for _, each in ipairs(frequency.singles) do
    local name, added, _, lifetime = unpack(each)
    redis.call('INCRBY', prefix .. 'views:' .. name, added)
    redis.call('PEXPIRE', prefix .. 'views:' .. name, lifetime)
  end
end

-- Give back the frequency counts of ads that were not shown, and count late ones again, whatever
-- the cap. A shard that has expired is not made again.
local function write_recounts(prefix, recounts)
  local RECOUNT, RECOUNT_BYTES = '<i8c12c4i4', 28
  for at = 1, #recounts, RECOUNT_BYTES do
    local period, user, name, change = struct.unpack(RECOUNT, recounts, at)
    local shard = prefix .. string.format('users:%.0f:%d', period, user:byte(1))
    local record = redis.call('HGET', shard, user) or ''
    local after = recounted(record, name, change)
    if after == '' then
      redis.call('HDEL', shard, user)
    elseif record ~= '' or redis.call('EXISTS', shard) == 1 then
      redis.call('HSET', shard, user, after)
    end
  end
end
