-- Trim the sample after events were added to it. ARGV[1] is the JSON of sample.Trimming.
-- Returns each of its buckets that is full, and the highest draw that it keeps.

local prefix, sample = KEYS[1], cjson.decode(ARGV[1])
local buckets, cutoffs = prefix .. 'sample-slots', {}

for _, bucket in ipairs(sample.buckets) do
  if redis.call('ZADD', buckets, bucket, bucket) == 1 then
    local aged = redis.call('ZREVRANGE', buckets, sample.full_buckets, sample.full_buckets)[1]
    if aged then redis.call('ZREMRANGEBYRANK', prefix .. 'sample:' .. aged, sample.thin, -1) end
    for _, old in ipairs(redis.call('ZREVRANGE', buckets, sample.kept_buckets, -1)) do
      redis.call('DEL', prefix .. 'sample:' .. old)
      redis.call('HDEL', prefix .. 'sample-counts', old)
      redis.call('ZREM', buckets, old)
    end
  end

  local key, age = prefix .. 'sample:' .. bucket, redis.call('ZREVRANK', buckets, bucket)
  local size = age and age < sample.full_buckets and sample.size or sample.thin
  redis.call('ZREMRANGEBYRANK', key, size, -1)
  local highest = redis.call('ZRANGE', key, size - 1, size - 1, 'WITHSCORES')[2]
  if highest then cutoffs[#cutoffs + 1] = {bucket, highest} end
end
return cutoffs
