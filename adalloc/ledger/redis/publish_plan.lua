-- Make a plan current, unless another has become current since the caller looked.
-- ARGV: the version that the caller saw, the plan, its summary, and how many plans to keep.

local prefix, seen, kept = KEYS[1], tonumber(ARGV[1]), tonumber(ARGV[4])
if tonumber(redis.call('HGET', prefix .. 'state', 'plan') or 0) ~= seen then return 0 end

redis.call('SET', prefix .. 'plan:' .. (seen + 1), ARGV[2])
redis.call('HSET', prefix .. 'plans', seen + 1, ARGV[3])
redis.call('HSET', prefix .. 'state', 'plan', seen + 1)
redis.call('DEL', prefix .. 'plan:' .. (seen + 1 - kept))
redis.call('HDEL', prefix .. 'plans', seen + 1 - kept)
return 1
