package kuzzle

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
)

// An action is the Redis command of the same name, with a route under /ms and a
// way to find its arguments.
type action struct {
	name, verb, route string
	arguments         func(*builder)
}

const (
	get    = http.MethodGet
	post   = http.MethodPost
	remove = http.MethodDelete
)

// Routes are tried in this order, so the one for GET, which matches most, is last.
var actions = slices.Concat(typeActions, []action{
	{"zadd", post, "/_zadd/:_id", zadd},
	{"zcard", get, "/_zcard/:_id", keyAnd()},
	{"zcount", get, "/_zcount/:_id", keyAnd("min", "max")},
	{"zlexcount", get, "/_zlexcount/:_id", keyAnd("min", "max")},
	{"zincrby", post, "/_zincrby/:_id", zincrby},
	{"zinterstore", post, "/_zinterstore/:_id", combine},
	{"zunionstore", post, "/_zunionstore/:_id", combine},
	{"zrange", get, "/_zrange/:_id", rangeByRank},
	{"zrevrange", get, "/_zrevrange/:_id", rangeByRank},
	{"zrangebyscore", get, "/_zrangebyscore/:_id", all(keyAnd("min", "max"), options, limit)},
	{"zrevrangebyscore", get, "/_zrevrangebyscore/:_id", all(keyAnd("max", "min"), options, limit)},
	{"zrangebylex", get, "/_zrangebylex/:_id", all(keyAnd("min", "max"), limit)},
	{"zrevrangebylex", get, "/_zrevrangebylex/:_id", all(keyAnd("max", "min"), limit)},
	{"zrank", get, "/_zrank/:_id/:member", keyAnd("member")},
	{"zrevrank", get, "/_zrevrank/:_id/:member", keyAnd("member")},
	{"zscore", get, "/_zscore/:_id/:member", keyAnd("member")},
	{"zscan", get, "/_zscan/:_id", all(keyAnd(), scan)},
	{"zrem", remove, "/_zrem/:_id", all(keyAnd(), some("body.members"))},
	{"zremrangebylex", remove, "/_zremrangebylex/:_id", keyAnd("body.min", "body.max")},
	{"zremrangebyscore", remove, "/_zremrangebyscore/:_id", keyAnd("body.min", "body.max")},
	{"zremrangebyrank", remove, "/_zremrangebyrank/:_id", keyAndIntegers("body.start", "body.stop")},
	{"del", remove, "", some("body.keys")},
	{"exists", get, "/_exists", some("keys")},
	{"expire", post, "/_expire/:_id", keyAndIntegers("body.seconds")},
	{"pexpire", post, "/_pexpire/:_id", keyAndIntegers("body.milliseconds")},
	{"expireat", post, "/_expireat/:_id", keyAndIntegers("body.timestamp")},
	{"pexpireat", post, "/_pexpireat/:_id", keyAndIntegers("body.timestamp")},
	{"persist", post, "/_persist/:_id", keyAnd()},
	{"ttl", get, "/_ttl/:_id", keyAnd()},
	{"pttl", get, "/_pttl/:_id", keyAnd()},
	{"type", get, "/_type/:_id", keyAnd()},
	{"keys", get, "/_keys/:pattern", texts("pattern")},
	{"scan", get, "/_scan", scan},
	{"rename", post, "/_rename/:_id", keyAnd("body.newkey")},
	{"renamenx", post, "/_renamenx/:_id", keyAnd("body.newkey")},
	{"dbsize", get, "/_dbsize", all()},
	{"flushdb", post, "/_flushdb", all()},
	{"ping", get, "/_ping", all()},
	{"time", get, "/_time", all()},
	{"randomkey", get, "/_randomkey", all()},
	{"set", post, "/_set/:_id", set},
	{"get", get, "/:_id", keyAnd()},
})

func all(steps ...func(*builder)) func(*builder) {
	return func(b *builder) {
		for _, step := range steps {
			step(b)
		}
	}
}

func keyAnd(names ...string) func(*builder) {
	return all(func(b *builder) { b.add(b.key()) }, texts(names...))
}

func texts(names ...string) func(*builder) {
	return func(b *builder) {
		for _, name := range names {
			b.add(b.text(name))
		}
	}
}

// some reads a list, which outside the body may be a string with commas.
func some(name string) func(*builder) {
	return func(b *builder) { b.add(b.someOf(name, !strings.HasPrefix(name, "body."))...) }
}

func keyAndIntegers(names ...string) func(*builder) {
	return func(b *builder) {
		b.add(b.key())
		for _, name := range names {
			b.add(b.integer(name))
		}
	}
}

// zadd checks in Kuzzle's order, so that the same mistake gets the same error.
func zadd(b *builder) {
	b.add(b.key())
	var elements []json.RawMessage
	if json.Unmarshal(b.required("body.elements"), &elements) != nil {
		b.fail(invalidType, "body.elements", "array")
	}
	on := map[string]bool{}
	for _, name := range []string{"nx", "xx", "gt", "lt", "ch", "incr"} {
		on[name] = b.flag(name)
	}
	b.exclusive(on, "nx", "xx")
	b.exclusive(on, "nx", "gt", "lt")
	if len(elements) == 0 {
		b.fail(emptyArgument, "elements")
	} else if on["incr"] && len(elements) > 1 {
		b.fail(tooManyArguments, "elements")
	}
	for i := 0; i < len(elements) && b.err == nil; i++ {
		var element object
		if json.Unmarshal(elements[i], &element) != nil || element == nil {
			b.fail(invalidArgument, "elements", "<array of objects>")
		}
		name, member := fmt.Sprintf("elements[%d].member", i), element.get("member")
		if falsy := string(member); falsy == "" || falsy == `""` || falsy == "0" || falsy == "false" {
			b.fail(missingArgument, name)
		}
		text := b.textOf(name, member)
		b.add(b.floatOf("score", element.get("score")), text)
	}
}

func zincrby(b *builder) {
	b.add(b.key(), b.floatOf("body.value", b.required("body.value")), b.text("body.member"))
}

func combine(b *builder) {
	b.add(b.key())
	keys := b.someOf("body.keys", false)
	b.add(append([]string{fmt.Sprint(len(keys))}, keys...)...)
	if b.has("body.weights") {
		if weights := b.list("body.weights", true); len(weights) == len(keys) {
			b.add(append([]string{"weights"}, weights...)...)
		} else if len(weights) > 0 {
			b.fail(invalidArgument, "weights", "one number for each key")
		}
	}
	if b.has("body.aggregate") {
		how := strings.ToLower(b.text("body.aggregate"))
		if b.add("aggregate", how); how != "sum" && how != "min" && how != "max" {
			b.fail(invalidArgument, "aggregate", "sum, min or max")
		}
	}
}

func rangeByRank(b *builder) { all(keyAndIntegers("start", "stop"), options)(b) }

func options(b *builder) {
	if !b.has("options") {
		return
	}
	for _, option := range b.list("options", true) {
		if strings.EqualFold(option, "withscores") {
			b.add(option)
		} else if option != "" && !strings.EqualFold(option, "limit") {
			b.fail(invalidArgument, "options", "withscores")
		}
	}
}

func limit(b *builder) {
	if !b.has("limit") {
		return
	}
	pair := b.list("limit", true)
	if b.add(append([]string{"limit"}, pair...)...); len(pair) != 2 {
		b.fail(invalidArgument, "limit", "an offset and a count")
	}
}

func scan(b *builder) {
	b.add(b.integer("cursor"))
	if b.has("match") {
		b.add("match", b.text("match"))
	}
	if b.has("count") {
		b.add("count", b.integer("count"))
	}
}

func set(b *builder) {
	b.add(b.key(), b.text("body.value"))
	on := map[string]bool{"nx": b.flag("nx"), "xx": b.flag("xx")}
	for _, unit := range []string{"ex", "px"} {
		if on[unit] = b.has("body." + unit); on[unit] {
			b.add(unit, b.integer("body."+unit))
		}
	}
	b.exclusive(on, "nx", "xx")
	b.exclusive(on, "ex", "px")
}
