-- The frequency counts of a commit. `views` is a views.Header, and records are as in core/views.py.
--
-- From `views.at` on, ARGV has three lists in MessagePack: the users' hashes, their records as they
-- were read, and their new records. Then come the span of each record's wins, and the wins.

-- Add wins to a record that another process has changed. Returns nil if a cap would be passed.
local function with_wins(views, number, record)
  local WIN, WIN_BYTES, ENTRY_BYTES = '<c4I4d', 16, 8
  local first, last = struct.unpack('<I4I4', ARGV[views.at + 3], 8 * number - 7)
  for at = first * WIN_BYTES + 1, last * WIN_BYTES, WIN_BYTES do
    local row, count, cap = struct.unpack(WIN, ARGV[views.at + 4], at)
    local place = record:find(row, 1, true)
    while place and place % ENTRY_BYTES ~= 1 do place = record:find(row, place + 1, true) end
    if place then count = count + struct.unpack('<I4', record, place + 4) end
    if count > cap then return nil end
    place = place or #record + 1
    local entry = row .. struct.pack('<I4', count)
    record = record:sub(1, place - 1) .. entry .. record:sub(place + ENTRY_BYTES)
  end
  return record
end

-- Returns the fields and values to write, shard after shard; or nil if a cap would be passed.
local function viewed(prefix, views)
  for _, each in ipairs(views.singles) do
    local name, added, cap = unpack(each)
    if tonumber(redis.call('GET', prefix .. 'views:' .. name) or 0) + added > cap then return nil end
  end
  local writes = {}
  if #views.shards == 0 then return writes end
  local users = cmsgpack.unpack(ARGV[views.at])
  local read, new = cmsgpack.unpack(ARGV[views.at + 1]), cmsgpack.unpack(ARGV[views.at + 2])
  for _, shard in ipairs(views.shards) do
    local name, first, last = unpack(shard)
    local stored = redis.call('HMGET', prefix .. name, unpack(users, first + 1, last))
    for at = first + 1, last do
      local record = stored[at - first] or ''
      if record == read[at] then record = new[at] else record = with_wins(views, at, record) end
      if not record then return nil end
      writes[2 * at - 1], writes[2 * at] = users[at], record
    end
  end
  return writes
end

local function write_views(prefix, views, writes)
  for _, shard in ipairs(views.shards) do
    local name, first, last, lifetime = unpack(shard)
    local key = prefix .. name
    redis.call('HSET', key, 'format', views.format, unpack(writes, 2 * first + 1, 2 * last))
    redis.call('PEXPIRE', key, lifetime)
  end
  for _, each in ipairs(views.singles) do
    local name, added, _, lifetime = unpack(each)
    redis.call('INCRBY', prefix .. 'views:' .. name, added)
    redis.call('PEXPIRE', prefix .. 'views:' .. name, lifetime)
  end
end
