-- Add events to the traffic sample. `sample` is a sample.Addition; its events are in ARGV from
-- `at` on, as a draw and an event each. Returns each full slot and the highest draw that it keeps.

local function add_to_sample(prefix, sample, at)
  local slots, counts, cutoffs = prefix .. 'sample-slots', prefix .. 'sample-counts', {}
  for _, each in ipairs(sample.slots) do
    local slot, events, chosen = unpack(each)
    local key, last = prefix .. 'sample:' .. slot, at + 2 * chosen - 1
    for first = at, last, 2000 do -- Lua cannot pass many more arguments at once
      redis.call('ZADD', key, unpack(ARGV, first, math.min(first + 1999, last)))
    end
    at = last + 1

    if sample.from_log then -- loading one log twice must not double its traffic
      events = math.max(0, events - tonumber(redis.call('HGET', counts, slot) or 0))
    end
    redis.call('HINCRBY', counts, slot, events)

    if redis.call('ZADD', slots, slot, slot) == 1 then
      local aged = redis.call('ZREVRANGE', slots, sample.full_slots, sample.full_slots)[1]
      if aged then redis.call('ZREMRANGEBYRANK', prefix .. 'sample:' .. aged, sample.thin, -1) end
      for _, old in ipairs(redis.call('ZREVRANGE', slots, sample.kept_slots, -1)) do
        redis.call('DEL', prefix .. 'sample:' .. old)
        redis.call('HDEL', counts, old)
        redis.call('ZREM', slots, old)
      end
    end

    local age = redis.call('ZREVRANK', slots, slot)
    local size = age and age < sample.full_slots and sample.size or sample.thin
    redis.call('ZREMRANGEBYRANK', key, size, -1)
    local highest = redis.call('ZRANGE', key, size - 1, size - 1, 'WITHSCORES')[2]
    if highest then cutoffs[#cutoffs + 1] = {slot, highest} end
  end
  return cutoffs
end
