package fsm

import "github.com/zraft/zraft/internal/costtest"

// luaHelpers make the values of cases.
const luaHelpers = `
	local function list(n, f) local t = {} for i = 1, n do t[i] = f(i) end return t end
	local function fields(n, key) local t = {} for i = 1, n do t[key(i)] = i end return t end
	local function emptied(t) for k in pairs(t) do t[k] = nil end return t end
	local function nested(n) local t = {} for i = 1, n do t = {t} end return t end
	local function chain(event) local t = {1} for i = 1, 98 do t = setmetatable({nil}, {[event] = t}) end return t end
	local function tied(i) return ('x'):rep(2000) .. i end
	local function same(...) return ... end
	local function below(n, f) if n == 0 then return (f()) end return (below(n - 1, f)) end
	local function guarded(n) if n > 0 then pcall(guarded, n - 1) end end
	local function suspend(f) local co = coroutine.create(function() pcall(f) coroutine.yield() end) coroutine.resume(co) end
	local events = {__index = same, __newindex = same, __call = same, __concat = same, __unm = same, __eq = same, __lt = same, __le = same,
		__add = same, __sub = same, __mul = same, __div = same, __mod = same, __pow = same, __tostring = same}
	local r
`

// luaKinds are expressions, each of which is worked out before its case is timed.
var luaKinds = costtest.Kinds{
	"number":  {"0.5", "4e-324", "1e-300", "1.7e308", "99999.9", "2^53", "0/0", "'4e-324'", "('1'):rep(801)..'e-1110'", "'0.'..('1'):rep(5000)"},
	"integer": {"1", "0", "-1", "7000", "-7000", "2^31-1"},
	"text": {"'abc'", "''", "4e-324", "('x'):rep(200)", "('x'):rep(1e5)", "('\\0\\n\"'):rep(3e4)", "(' '):rep(1e5)", "('('):rep(2000)",
		"('x'):rep(2e6)..'y'"},
	"subject": {"'abc'", "('x'):rep(300)", "('x'):rep(2e4)", "('('):rep(500)"},
	"pattern": {"'b'", "''", "'.'", "'y'", "'.-y'", "'%b()'", "'%f[y]'", "'^(x*)%1y'", "('()'):rep(32)", "'^'..('x?'):rep(4990)", "'['..('%d'):rep(500)..']'",
		"'^'..('x'):rep(1e5)", "('x'):rep(200)..'y'"},
	"replacement": {"'c'", "('%0'):rep(50)", "('y'):rep(1000)", "4e-324", "same", "chain('__index')"},
	"table": {"{1, 2, 3}", "list(5000, same)", "list(5000, function(i) return -i * 4e-324 end)", "list(500, tied)", "fields(5000, tostring)",
		"fields(500, tied)", "fields(5000, function(i) return 5001 - i end)", "emptied(list(5000, same))", "emptied(fields(5000, tostring))", "nested(990)",
		"chain('__index')", "chain('__newindex')", "setmetatable({}, events)"},
	"key":      {"1", "'missing'", "0.5", "tied(1)", "('x'):rep(1e6)", "{}"},
	"operand":  {"2", "4e-324", "1.7e308", "'4e-324'", "('1'):rep(1e5)", "('1'):rep(1e5)..'2'", "setmetatable({}, events)", "{}"},
	"values":   {"{1}", "list(7000, same)", "list(7000, function() return '4e-324' end)", "list(500, tied)"},
	"function": {"same", "function() error('x') end", "function() error({}) end", "function() return below(15000, same) end", "function() return below(15000, error) end", "function() guarded(190) end"},
	"source": {"'return 1'", "('f{}{}{};'):rep(1000)", "('x=4e-324 '):rep(200)", "'return '..('('):rep(190)..1 ..(')'):rep(190)", "'return x'..('+x'):rep(1900)",
		"('--'):rep(5e4)", "'='"},
	"format": {"'%s'", "'%d'", "'%q'", "'%.99f'", "'%99.99e'", "'%g'", "'%-+ #099x'", "'%c'", "('%%'):rep(1e4)"},
	"json": {"'[1]'", "'['..('1,'):rep(5000)..'1]'", "'['..('4e-324,'):rep(2000)..'1]'", "'['..('0.5,'):rep(2000)..'1]'", "'['..('{},'):rep(5000)..'1]'", "('['):rep(990)..(']'):rep(990)",
		"'\"'..('\\\\u00e9'):rep(1e4)..'\"'", "'\"'..('x'):rep(1e6)..'\"'", "(' '):rep(1e5)..'1'", "'0.'..('1'):rep(1e5)", "cjson.encode(fields(5000, tostring))"},
	"packed": {"'\\1'", "('\\1'):rep(7000)", "('\\145'):rep(3990)..'\\1'", "cmsgpack.pack(list(5000, same))", "cmsgpack.pack(fields(5000, tostring))", "'\\221\\255\\255\\255\\255'",
		"'\\220\\32\\0'..('\\144'):rep(8192)"},
	"layout": {"'b'", "'s'", "'c0'", "('b'):rep(7000)", "('x'):rep(1e4)", "'!32'..('xi32'):rep(3000)", "(' '):rep(1e4)", "'c'..('0'):rep(1e4)", "('s'):rep(500)"},
}

// throwingBuiltins are those whose plain case throws an error, as all of their calls do.
var throwingBuiltins = []string{"error", "table.setn"}

// The operators, and the other things that a program can do without a builtin.
func init() {
	addLuaCases(`
		+: r = $operand + $operand
		-: r = $operand - $operand
		*: r = $operand * $operand
		/: r = $operand / $operand
		%: r = $number % $number
		^: r = $number ^ $number
		..: r = $operand .. $operand
		..: r = $text .. $text
		..: r = ($text .. 'a') .. 'b' .. $operand
		..: r = (r or '') .. $text
		..: r = $text .. (r or '')
		==: r = $operand == $operand
		~=: r = $operand ~= $operand
		<: r = $operand < $operand
		<=: r = $operand <= $operand
		>: r = $operand > $operand
		>=: r = $operand >= $operand
		and: r = $operand and $operand
		or: r = $operand or $operand
		not: r = not $operand
		#: r = #$table
		#: r = #$text
		negation: r = -$operand
		indexing: r = $table[$key]
		indexing: r = $text.len
		indexing: r = KEYS
		assignment: $table[$key] = 1
		assignment: local t, k = $table, $key t[k] = 1 t[k] = nil
		assignment: $table[{}] = 1
		call: $function(unpack($values))
		constructor: r = {[$key] = 1, unpack($values)}
		constructor: r = {r}
		closure: local a, b = r, 1 r = function() return a, b end
		vararg: (function(...) return arg end)(unpack($values))
		vararg: (function(...) for i = 1, 10 do r = select('#', ...) end end)(unpack($values))
		for: for i = $number, 1, 1e308 do end
		while: local i = 0 while i < 10 do i = i + 1 end
		repeat: local i = 0 repeat i = i + 1 until i > 10
	`)
}

func init() {
	addLuaCases(`
		assert(unpack($values))
		assert: pcall(assert, false, $text)
		error($text, $integer)
		pcall($function, unpack($values))
		xpcall($function, $function)
		getmetatable($table)
		setmetatable($table, $table)
		getfenv($integer)
		setfenv(same, $table)
		next($table)
		next: pcall(next, $table, $key)
		pairs: for k in pairs($table) do end
		ipairs: for k in ipairs($table) do end
		select($integer, unpack($values))
		unpack($table)
		unpack($table, $integer, $integer)
		tonumber($number)
		tonumber($text)
		tonumber($text, 36)
		tostring($operand)
		tostring({})
		type($operand)
		rawequal($operand, $operand)
		rawget($table, $key)
		rawset($table, $key, 1)
		load: local source = $source load(function() local piece = source source = nil return piece end)
		loadstring($source, $text)
		collectgarbage($text)
		gcinfo()
		os.clock()
		coroutine.create($function)
		coroutine.resume(coroutine.create($function), unpack($values))
		coroutine.resume: suspend($function)
		coroutine.resume: suspend(function() string.find($subject, $pattern) end)
		coroutine.resume: suspend(function() cjson.encode($table) cmsgpack.pack($table) end)
		coroutine.resume: suspend(function() cjson.decode($json) end)
		coroutine.resume: suspend(function() cmsgpack.unpack($packed) end)
		coroutine.resume: suspend(function() loadstring($source) end)
		coroutine.wrap: coroutine.wrap($function)(unpack($values))
		coroutine.yield: r = r or coroutine.wrap(function(...) while true do coroutine.yield(...) end end) r(unpack($values))
		coroutine.status: r = r or coroutine.create(same) coroutine.status(r)
		coroutine.running()
		string.byte($text, $integer, $integer)
		string.char(unpack($values))
		string.rep($text, $integer)
		string.format($format, $number)
		string.format($format, $text)
		string.find($subject, $pattern, $integer)
		string.find($text, $text, 1, true)
		string.match($subject, $pattern, $integer)
		string.gmatch: for s in string.gmatch($subject, $pattern) do end
		string.gfind: string.gfind($subject, $pattern)()
		string.gsub($subject, $pattern, $replacement)
		string.gsub($text, '.', $replacement, 20000)
		string.len($text)
		string.sub($text, $integer, $integer)
		string.dump($function)
		string.lower($text)
		string.upper($text)
		string.reverse($text)
		table.concat($table, $text)
		table.insert($table, 1)
		table.insert($table, $integer, 1)
		table.remove($table, $integer)
		table.sort($table)
		table.sort($table, function(a, b) return a > b end)
		table.maxn($table)
		table.getn($table)
		table.setn($table)
		table.foreach($table, function() end)
		table.foreachi($table, function() end)
		math.abs($number)
		math.ceil($number)
		math.floor($number)
		math.sqrt($number)
		math.deg($number)
		math.rad($number)
		math.sin($number)
		math.cos($number)
		math.tan($number)
		math.asin($number)
		math.acos($number)
		math.atan($number)
		math.sinh($number)
		math.cosh($number)
		math.tanh($number)
		math.exp($number)
		math.log($number)
		math.log10($number)
		math.frexp($number)
		math.modf($number)
		math.pow($number, $number)
		math.atan2($number, $number)
		math.fmod($number, $number)
		math.mod($number, $number)
		math.ldexp($number, $integer)
		math.min(unpack($values))
		math.max(unpack($values))
		math.random($integer, $integer)
		math.randomseed($number)
		bit.tobit($number)
		bit.bnot($number)
		bit.bswap($number)
		bit.tohex($number, $integer)
		bit.band(unpack($values))
		bit.bor(unpack($values))
		bit.bxor(unpack($values))
		bit.lshift($number, $integer)
		bit.rshift($number, $integer)
		bit.arshift($number, $integer)
		bit.rol($number, $integer)
		bit.ror($number, $integer)
		cjson.encode($table)
		cjson.encode($text)
		cjson.decode($json)
		cjson.encode_max_depth($integer)
		cjson.decode_max_depth($integer)
		cjson.encode_number_precision($integer)
		cjson.encode_invalid_numbers('on')
		cjson.decode_invalid_numbers('on')
		cjson.encode_keep_buffer: pcall(cjson.encode_keep_buffer, $text)
		cjson.encode_sparse_array: cjson.encode_sparse_array(false, 0) cjson.encode({[$integer] = 1})
		cmsgpack.pack($table)
		cmsgpack.pack(unpack($values))
		cmsgpack.unpack($packed)
		cmsgpack.unpack_one($packed, $integer)
		cmsgpack.unpack_limit($packed, $integer)
		struct.pack($layout, unpack($values))
		struct.unpack($layout, $text)
		struct.size($layout)
		redis.call($text)
		redis.call($number)
		redis.pcall(unpack($values))
		redis.acl_check_cmd(unpack($values))
		redis.error_reply($text)
		redis.status_reply($text)
		redis.sha1hex($text)
		redis.setresp(2)
		redis.log(1, unpack($values))
		redis.set_repl($number)
		redis.replicate_commands()
		redis.breakpoint()
		redis.debug(unpack($values))
	`)
}
