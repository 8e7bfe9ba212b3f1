-- Spends from a tenant's allowance, by the generic cell rate algorithm. All times are microseconds on the store's clock.
--
-- KEYS[1] holds the time at which the allowance will be full again. ARGV[1] is the cost, as the time that it takes to
-- earn it back. The result is 0 if that was spent, and otherwise how long to wait.
local MINUTE = 60000000

local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]

-- The debt is at most a minute, even if the clock has been set back.
local stored_debt = (tonumber(redis.call('GET', KEYS[1])) or now) - now
local debt = math.min(math.max(stored_debt, 0), MINUTE)

local wait = math.max(debt + ARGV[1] - MINUTE, 0)
if wait == 0 then
    debt = debt + ARGV[1]
end

if debt ~= stored_debt then
    redis.call('SET', KEYS[1], string.format('%.0f', now + debt), 'PX', math.ceil(debt / 1000) + 1)
end
return wait
