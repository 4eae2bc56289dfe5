-- Take or renew the lease on a source, unless another holds it. A lifetime of 0 gives it up.

local key, holder, lifetime = KEYS[1] .. 'lease:' .. ARGV[1], ARGV[2], ARGV[3]
if (redis.call('GET', key) or holder) ~= holder then return 0 end
if lifetime == '0' then redis.call('DEL', key) else redis.call('SET', key, holder, 'PX', lifetime) end
return 1
