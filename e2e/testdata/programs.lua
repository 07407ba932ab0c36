-- Each paragraph is a script, which must give the same reply on zraft and on Redis.

local a, b = 1, 2; a, b = b, a; return {a, b, 7 % -3, -7 % 3, 2 ^ 10, 7 / 2, "10" + 5, 1 .. 2, #"abc", -2 ^ 2}

return {tostring(1234567.5), tostring(1e15), tostring(1e100), tostring(0.1), tostring(1/0), tostring(2^53), tostring(1/3)}

return {tonumber("1e3"), tonumber("0x10"), tonumber("  5 "), tonumber("z", 36), tonumber("11", 2), tostring(tonumber("5x")), tostring(tonumber(""))}

local fs = {} for i = 1, 3 do fs[i] = function() i = i + 1 return i end end return {fs[1](), fs[1](), fs[2](), fs[3]()}

local n = 0 local function up() n = n + 1 end pcall(function() up() error("x") end) up() return n

local t = {} for i = 10, 1, -3 do t[#t + 1] = i end for i = 1, 0 do t[#t + 1] = 0 end for i = 0.5, 2 do t[#t + 1] = tostring(i) end return t

local i = 0 repeat local j = i i = i + 1 until j >= 3 while true do i = i + 1 if i > 9 then break end end return i

local function f(...) return select("#", ...), select(2, ...) end return {f(1, 2, 3)}

local function f(...) return arg.n, arg[1] end return {f(7, 8)}

local function f() return 1, 2, 3 end return {{f()}, {f(), 9}, {(f())}, {unpack({1, 2, 3}, 2)}, {select(-1, f())}}

local function loop(n) if n == 0 then return "done" end return loop(n - 1) end return loop(100000)

return {1 and 2, nil or "a", not nil, 1 < 2, "a" < "b", "a" == "a", 1 == "1", {} == {}, "Z" < "a", "" < "a"}

local mt = {__add = function(a, b) return "add" end, __concat = function(a, b) return "cat" end, __unm = function() return "neg" end,
  __call = function(self, x) return x * 2 end, __eq = function() return true end, __lt = function() return true end,
  __index = function(t, k) return k .. "!" end, __tostring = function() return "obj" end}
local a, b = setmetatable({}, mt), setmetatable({}, mt)
return {a + 1, 1 .. a, -a, a(4), a == b, a < b, tostring(a <= b), a.key, tostring(a), tostring(rawget(a, "key")), tostring(rawequal(a, b))}

local log = {} local t = setmetatable({}, {__newindex = function(t, k, v) log[#log + 1] = k rawset(t, k, v) end}) t.a = 1 t.a = 2 t.b = 3 return log

local Base = {} Base.__index = Base function Base:name() return "base " .. self.id end return setmetatable({id = 4}, Base):name()

return {[[a
b]], [==[]]]==], "\65\066\n\t\\\"", 'x\
y', 0xff, 1e2, .5 * 4, 3.} --[[ a comment ]]

return {("x"):rep(3), ("abc"):upper(), ("abc"):reverse(), ("hello"):sub(2, -2), ("hello"):sub(-3), ("hello"):sub(0), ("abc"):byte(1, -1)}

return {string.char(72, 105), string.len("a\0b"), ("hello"):sub(4, 2), ("x"):rep(-1), ("A"):lower()}

return {string.format("%5d|%-5d|%05d|%+d|%x|%X|%#o|%c|%u|%i", 1, 2, 3, 4, 255, 255, 8, 65, 7, -3)}

return {string.format("%f|%.2f|%10.3f|%e|%.3E|%g|%g|%G|%.17g|%.0f|%#g", 1.5, 2.675, 3.14159, 12345.678, 0.00012, 1e20, 0.0001, 1e-10, 0.1, 0.5, 1)}

return {string.format("%s|%10s|%-10s|%.2s|%q|%%|%s", "a", "b", "c", "xyz", 'a"b\n\0c', 1.5), string.format("%d", 2^53), string.format("%d", 3.9)}

return {{("hello world"):find("wor")}, {("hello"):find("l+")}, {("a.b"):find(".", 1, true)}, {("abc"):find("b", -2)}, {("abc"):find("", 10)}, {("abc"):find("(b)(c)")}}

return {{("key=val"):match("(%w+)=(%w+)")}, {("  x "):match("^%s*(.-)%s*$")}, {("abc"):match("()b()")}, {("f(a(b)c)d"):match("%b()")}, {("THE (quick) fox"):find("%f[%a]%a+", 5)}}

return {{("hello world"):gsub("o", "0")}, {("abc"):gsub("%w", "%0%0")}, {("abc"):gsub("", "-")}, {("a b"):gsub("(%w) (%w)", "%2 %1")}, {("aaa"):gsub("^a", "b")}, {("aaa"):gsub("a", "b", 2)}}

return {{("$a $b"):gsub("%$(%w)", {a = "1", b = false})}, {("1 2"):gsub("%d", function(d) return d * 2 end)}, {("abab"):match("(ab)%1")}, {("a]-"):match("[]%-a]+")}, {("x^"):match("[^%l]")}}

local t = {} for k, v in ("a=1, b=2"):gmatch("(%w+)=(%w+)") do t[#t + 1] = k .. v end for w in ("ab"):gmatch("") do t[#t + 1] = w end return t

local t = {5, 2, 8, 1} table.sort(t) table.insert(t, 9) table.insert(t, 1, 0) local r = table.remove(t, 2) return {table.concat(t, ","), r, table.remove(t), table.getn(t), table.maxn({[7] = 1}), table.concat(t, "", 2, 3)}

local t = {} for i = 1, 50 do t[i] = {k = i * 7 % 5, i = i} end table.sort(t, function(a, b) return a.k < b.k end) for i = 1, 50 do t[i] = t[i].i end return t

local t, n = {a = 1, b = 2, 10, 20}, 0 for k, v in pairs(t) do n = n + v t[k] = nil end for i, v in ipairs({1, 2, nil, 4}) do n = n + v end return {n, tostring(next(t))}

return {math.floor(-1.5), math.ceil(1.2), math.abs(-3), math.max(1, 5, 3), math.min(2, 0), math.fmod(-7, 3), tostring(math.huge), tostring(math.pi), {math.modf(3.7)}, {math.frexp(8)}, math.ldexp(1, 4)}

local t = {} for _, f in ipairs({"sqrt", "exp", "log", "log10", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "deg", "rad"}) do for _, x in ipairs({0.3, 1, 2.5, 100}) do t[#t + 1] = tostring(math[f](x)) end end return t

return {tostring(math.asin(0.5)), tostring(math.acos(-0.2)), tostring(math.atan2(-1, -2)), tostring(10 ^ -3), tostring(2 ^ 0.5), string.format("%.17g", 10 ^ 22), tostring((-8) ^ 3), math.log10(1000), math.floor(math.log(1024) / math.log(2))}

math.randomseed(42) return {math.random(100), math.random(5, 10), tostring(math.random())}

return {bit.band(0xff, 0x0f), bit.bor(1, 2, 4), bit.bxor(5, 1), bit.bnot(0), bit.lshift(1, 31), bit.rshift(-1, 28), bit.arshift(-256, 4), bit.rol(1, 33), bit.ror(1, 1), bit.bswap(1), bit.tobit(2^32 + 5), bit.tohex(255), bit.tohex(-1, -4)}

local co = coroutine.create(function(a) local b = coroutine.yield(a + 1) local c = coroutine.yield(b * 2) return c end)
return {{coroutine.resume(co, 1)}, coroutine.status(co), {coroutine.resume(co, 5)}, {coroutine.resume(co, 7)}, coroutine.status(co), {select(2, coroutine.resume(co))}}

local t = {} for v in coroutine.wrap(function() for i = 1, 3 do coroutine.yield(i) end end) do t[#t + 1] = v end return {t, select(2, coroutine.resume(coroutine.create(function() error("boom") end)))}

return {cjson.encode({1, "a\n\"/\1", true, cjson.null, {}, {a = 1.5}, 1e15, 0.1}), cjson.encode({[1] = 1, [3] = 3}), cjson.encode("\127\255"), cjson.encode({[1.5] = 1})}

local v = cjson.decode('{"a":[1,2.5e1,"\\u00e9\\ud83d\\ude00",null,{"b":false}], "c": -0.5}') return {v.a[1], v.a[2], v.a[3], tostring(v.a[4] == cjson.null), tostring(v.a[5].b), tostring(v.c), type(cjson.null)}

local t = {} for _, s in ipairs({"", "{", "[1,]", '{"a" 1}', "nul", '"\\x"', "1 2", '{1:2}', '"a'}) do t[#t + 1] = select(2, pcall(cjson.decode, s)) end return t

local t = {} t[1] = t return {select(2, pcall(cjson.encode, t)), select(2, pcall(cjson.encode, {[100] = 1})), select(2, pcall(cjson.encode, 1/0)), select(2, pcall(cjson.encode, type))}

return {cmsgpack.pack(1, -1, 200, -200, 70000, 2^40, -2^40, 1.5, 0.1, "s", true, nil, {1, 2}, {a = 1}, {}, ("x"):rep(40), ("x"):rep(300))}

return {{cmsgpack.unpack(cmsgpack.pack(1, "a", {1, {2}}))}, {cmsgpack.unpack_one(cmsgpack.pack(1, 2))}, {cmsgpack.unpack_limit(cmsgpack.pack(1, 2, 3), 2, 1)}, select(2, pcall(cmsgpack.unpack, "\146\1"))}

return {struct.pack(">I2<i4bBdfsc3", 258, -2, -1, 255, 1.5, 0.5, "ab", "xyz"), {struct.unpack(">I2s", "\1\2ab\0")}, struct.size("!4bi4"), {struct.unpack("Bc0", "\2abc")}, struct.pack("<l>h x", -1, 1)}

return {redis.sha1hex(""), redis.sha1hex("abc"), redis.status_reply("FINE"), redis.replicate_commands(), redis.LOG_WARNING, _VERSION}

return {{redis.error_reply("MY code")}, {redis.error_reply("plain")}, {redis.error_reply("-ERR dash")}, {{err = "raw"}}, {ok = "a\nb"}}

return {1.9, -1.9, true, false, "x", {1, {2}}, {1, nil, 3}, {double = 1.5}, {map = {a = 1}}, {set = {a = true}}, {big_number = "123"}, {verbatim_string = {format = "txt", string = "hi"}}}

redis.setresp(3) return {true, false, {double = 2}, redis.call("hgetall", "none"), redis.call("smembers", "none"), tostring(redis.call("get", "none"))}

return {KEYS[1], ARGV[1], #KEYS, #ARGV, redis.call("set", KEYS[1], 1e15), redis.call("get", KEYS[1]), redis.call("incrby", KEYS[1], 2), redis.call("get", "none"), redis.call("ping"), redis.call("echo", 2.5)}

redis.call("select", 3) redis.call("set", "elsewhere", 1) return redis.call("dbsize")

return {redis.call("exists", "elsewhere"), #redis.call("time"), redis.pcall("incr").err ~= nil, redis.pcall("lpush", KEYS[1], 1), (redis.pcall("nothing")), (redis.pcall("multi")), (redis.pcall("get", {}))}

return {loadstring("return 1 + ...")(2), select(2, loadstring("x = ")), select(2, loadstring("return }", "=name")), select(2, loadstring("for")), select(2, loadstring("x = 'a")), select(2, loadstring("goto x")), select(2, loadstring("break"))}

return {select(2, pcall(error, {err = "E x"})), select(2, pcall(error, "m", 0)), select(2, pcall(function() error("m") end)), select(2, xpcall(function() error("m", 0) end, function(e) return e .. "!" end)), select(2, pcall(assert, false))}

local t = {} for _, f in ipairs({function() return nil + 1 end, function() local x return x.y end, function() local s = {} return s.a.b end,
  function() return {} .. "a" end, function() return 1 < "a" end, function() return {} < {} end, function() local f f() end, function() return #5 end,
  function() ("x"):rep() end, function() string.sub({}) end, function() local s = {} s[nil] = 1 end, function() for i = "a", 2 do end end,
  function() ("x"):find("(") end, function() ("x"):find("[a") end, function() ("x"):gsub("x", "%2") end, function() table.concat({{}}) end,
  function() setmetatable(1, {}) end, function() string.format("%y", 1) end, function() math.random(0) end, function() ("x"):bad() end}) do
  t[#t + 1] = select(2, pcall(f)) end return t

return redis.call("lpush", KEYS[1], 1)

return redis.call("nothing")

error("plain")

error({err = "CODE text"})

local x
return x.y

return undefined

undefined = 1

string.rep = nil

setmetatable(_G, {})

return 1 +

return redis.sha1hex()

return redis.setresp(4)

return redis.call()

#!lua flags=no-writes
return redis.call("set", KEYS[1], 1)

#!lua flags=allow-oom,allow-stale
return 1

#!lua flags=what
return 1

#!python
return 1

local s, half = "" for i = 1, 20000 do s = s .. i .. "0123456789abcdefghij" if i == 99 then half = s end end return {redis.sha1hex(s), redis.sha1hex(half .. "x"), #half, _G.KEYS}

local code = string.dump(function() return 1 end) return {code:sub(1, 5), loadstring(code) == nil, select(2, pcall(string.dump, tostring)), (pcall(string.dump))}
