-- Replace a day's bound prices, unless another trainer has done so since the caller looked.
-- ARGV: the day, the revision that the caller saw, the new prices, and their lifetime in ms.

local key = KEYS[1] .. 'bound:' .. ARGV[1]
local stored = redis.call('GET', key)
if not stored or (cjson.decode(stored).revision or 0) ~= tonumber(ARGV[2]) then return 0 end

redis.call('SET', key, ARGV[3], 'PX', ARGV[4])
redis.call('HINCRBY', KEYS[1] .. 'state', 'pins', 1)
return 1
