-- The commands of commit.lua that this user may not run. A refusal in mid-script would leave half
-- a commit behind, so a worker asks before it starts. Redis before version 7 cannot say.

local key, refused = KEYS[1] .. 'state', {}
local calls = {
  {'GET'}, {'DEL'}, {'HGETALL'}, {'ZCARD'}, {'EXISTS'},
  {'SET', 1}, {'INCRBY', 1}, {'PEXPIRE', 1}, {'RPUSH', 1},
  {'HGET', 1}, {'HMGET', 1}, {'HDEL', 1}, {'ZREM', 1}, {'ZREVRANK', 1}, {'ZSCORE', 1},
  {'SETRANGE', 1, 1}, {'LTRIM', 1, 1}, {'HSET', 1, 1}, {'HINCRBY', 1, 1}, {'HINCRBYFLOAT', 1, 1},
  {'ZADD', 1, 1}, {'ZRANGE', 1, 1}, {'ZREVRANGE', 1, 1}, {'ZREMRANGEBYRANK', 1, 1},
}
local known, may_run = pcall(function() return redis.acl_check_cmd end)
for _, call in ipairs(known and may_run and calls or {}) do
  if not may_run(call[1], key, unpack(call, 2)) then refused[#refused + 1] = call[1] end
end
return refused
