-- Add events to the traffic sample. `sample` is a sample.Addition; its events are in ARGV from
-- `at` on, as a draw and an event each. Returns each full bucket and the highest draw that it keeps.

local function add_to_sample(prefix, sample, at)
  local buckets, counts, cutoffs = prefix .. 'sample-slots', prefix .. 'sample-counts', {}
  for _, each in ipairs(sample.buckets) do
    local bucket, events, chosen = unpack(each)
    local key, last = prefix .. 'sample:' .. bucket, at + 2 * chosen - 1
    for first = at, last, 2000 do -- Lua cannot pass many more arguments at once
      redis.call('ZADD', key, unpack(ARGV, first, math.min(first + 1999, last)))
    end
    at = last + 1

    if sample.from_log then -- loading one log twice must not double its traffic
      events = math.max(0, events - tonumber(redis.call('HGET', counts, bucket) or 0))
    end
    redis.call('HINCRBY', counts, bucket, events)

    if redis.call('ZADD', buckets, bucket, bucket) == 1 then
      local aged = redis.call('ZREVRANGE', buckets, sample.full_buckets, sample.full_buckets)[1]
      if aged then redis.call('ZREMRANGEBYRANK', prefix .. 'sample:' .. aged, sample.thin, -1) end
      for _, old in ipairs(redis.call('ZREVRANGE', buckets, sample.kept_buckets, -1)) do
        redis.call('DEL', prefix .. 'sample:' .. old)
        redis.call('HDEL', counts, old)
        redis.call('ZREM', buckets, old)
      end
    end

    local age = redis.call('ZREVRANK', buckets, bucket)
    local size = age and age < sample.full_buckets and sample.size or sample.thin
    redis.call('ZREMRANGEBYRANK', key, size, -1)
    local highest = redis.call('ZRANGE', key, size - 1, size - 1, 'WITHSCORES')[2]
    if highest then cutoffs[#cutoffs + 1] = {bucket, highest} end
  end
  return cutoffs
end
