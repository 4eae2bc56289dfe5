-- The holds of a commit. `holds` is a holds.HoldsHeader, and its blobs are in ARGV from `holds.at` on:
-- a packed record for each that is opened, a page of bits for each that is marked, the cells for
-- each room, the changes to frequency counts, the lessons, and each shopper's record before and after.
-- It needs frequency.lua.

-- Whether billed + held - released, with what this commit adds, stays within each limit.
local function has_room(prefix, holds, read_table)
  local CELL, CELL_BYTES = '<ddddd', 40 -- the places of the three counters, the amount, the limit
  local at = holds.at + #holds.opened + #holds.marked
  local function counters(name)
    local stored, from, to = '', 0, 0
    return function(place)
      local offset = place * 8
      if offset < from or offset >= to then
        stored, from, to = read_table(prefix .. 'ledger:' .. name, offset)
      end
      return #stored > offset - from and struct.unpack('<i8', stored, offset - from + 1) or 0
    end
  end
  for i, names in ipairs(holds.rooms) do
    local billed, billing = counters(names[1]), counters(names[2])
    local cells = ARGV[at + i - 1]
    for first = 1, #cells, CELL_BYTES do
      local own, held, released, amount, limit = struct.unpack(CELL, cells, first)
      local used = billed(own) + billing(held) - billing(released)
      if used + amount > limit then return false end
    end
  end
  return true
end

local function lessons_at(holds)
  return holds.at + #holds.opened + #holds.marked + #holds.rooms + 1
end

-- A page of wins that hold nothing is made by its first notice, and expires by itself.
local function is_tracking(page)
  return page:find('/', 1, true)
end

-- Whether every page and every record to expire is still kept, no bit to be set is set already,
-- and every shopper's record is as it was read.
local function marks_are_new(prefix, holds)
  for i, each in ipairs(holds.shoppers) do
    local stored = redis.call('GET', prefix .. 'shopper:' .. each[1]) or ''
    if stored ~= ARGV[lessons_at(holds) + 2 * i - 1] then return false end
  end
  for _, name in ipairs(holds.expired) do
    if not redis.call('ZSCORE', prefix .. 'hold-expiry', name) then return false end
  end
  local scratch = prefix .. 'scratch'
  for i, name in ipairs(holds.marked) do
    local page = prefix .. 'hold-states:' .. name
    if redis.call('EXISTS', page) == 0 and not is_tracking(name) then return false end
    redis.call('SET', scratch, ARGV[holds.at + #holds.opened + i - 1])
    redis.call('BITOP', 'AND', scratch, scratch, page)
    local clashes = redis.call('BITCOUNT', scratch)
    redis.call('DEL', scratch)
    if clashes > 0 then return false end
  end
  return true
end

local function write_holds(prefix, holds)
  write_recounts(prefix, ARGV[holds.at + #holds.opened + #holds.marked + #holds.rooms])
  local records, expiry, pages = prefix .. 'holds', prefix .. 'hold-expiry', prefix .. 'hold-pages'
  for _, each in ipairs(holds.pages) do
    local name, first, expires = unpack(each)
    -- If the page was dropped while half full, its earlier holds must stay forgotten.
    local blank = string.rep('\255', first) .. string.rep('\0', holds.page - first)
    redis.call('SET', prefix .. 'hold-states:' .. name, blank, 'NX')
    if tonumber(redis.call('ZSCORE', pages, name) or 0) < expires then
      redis.call('ZADD', pages, expires, name)
    end
  end
  for i, each in ipairs(holds.opened) do
    redis.call('HSET', records, each[1], ARGV[holds.at + i - 1])
    redis.call('ZADD', expiry, each[2], each[1])
  end
  for i, name in ipairs(holds.marked) do
    local page, scratch = prefix .. 'hold-states:' .. name, prefix .. 'scratch'
    redis.call('SET', scratch, ARGV[holds.at + #holds.opened + i - 1])
    redis.call('BITOP', 'OR', page, page, scratch)
    if is_tracking(name) then redis.call('PEXPIRE', page, holds.tracking_ms) end
    redis.call('DEL', scratch)
  end
  for _, name in ipairs(holds.expired) do
    redis.call('HDEL', records, name)
    redis.call('ZREM', expiry, name)
  end
  for i, each in ipairs(holds.shoppers) do
    redis.call('SET', prefix .. 'shopper:' .. each[1], ARGV[lessons_at(holds) + 2 * i], 'PX', each[2])
  end
  local lessons, counter = ARGV[lessons_at(holds)], prefix .. 'lessons-bytes'
  if #lessons > 0 and tonumber(redis.call('GET', counter) or 0) < holds.lessons_room then
    redis.call('RPUSH', prefix .. 'lessons', lessons)
    redis.call('INCRBY', counter, #lessons)
  end
  if holds.forget_before > 0 then
    for _, name in ipairs(redis.call('ZRANGEBYSCORE', pages, '-inf', holds.forget_before)) do
      redis.call('DEL', prefix .. 'hold-states:' .. name)
      redis.call('ZREM', pages, name)
    end
  end
end
