package kuzzle

import (
	"encoding/json"
	"fmt"
)

// typeActions are those on strings, hashes, sets and lists.
var typeActions = []action{
	{"append", post, "/_append/:_id", keyAnd("body.value")},
	{"decr", post, "/_decr/:_id", keyAnd()},
	{"decrby", post, "/_decrby/:_id", keyAnd("body.value")},
	{"getrange", get, "/_getrange/:_id", keyAndIntegers("start", "end")},
	{"getset", post, "/_getset/:_id", keyAnd("body.value")},
	{"incr", post, "/_incr/:_id", keyAnd()},
	{"incrby", post, "/_incrby/:_id", keyAnd("body.value")},
	{"incrbyfloat", post, "/_incrbyfloat/:_id", keyAnd("body.value")},
	{"mget", get, "/_mget", some("keys")},
	{"mset", post, "/_mset", entries("key")},
	{"msetnx", post, "/_msetnx", entries("key")},
	{"psetex", post, "/_psetex/:_id", keyAnd("body.milliseconds", "body.value")},
	{"setex", post, "/_setex/:_id", keyAnd("body.seconds", "body.value")},
	{"setnx", post, "/_setnx/:_id", keyAnd("body.value")},
	{"strlen", get, "/_strlen/:_id", keyAnd()},
	{"touch", post, "/_touch", some("body.keys")},

	{"hdel", remove, "/_hdel/:_id", all(keyAnd(), some("body.fields"))},
	{"hexists", get, "/_hexists/:_id/:field", keyAnd("field")},
	{"hget", get, "/_hget/:_id/:field", keyAnd("field")},
	{"hgetall", get, "/_hgetall/:_id", keyAnd()},
	{"hincrby", post, "/_hincrby/:_id", keyAnd("body.field", "body.value")},
	{"hincrbyfloat", post, "/_hincrbyfloat/:_id", keyAnd("body.field", "body.value")},
	{"hkeys", get, "/_hkeys/:_id", keyAnd()},
	{"hlen", get, "/_hlen/:_id", keyAnd()},
	{"hmget", get, "/_hmget/:_id", all(keyAnd(), some("fields"))},
	{"hmset", post, "/_hmset/:_id", all(keyAnd(), entries("field"))},
	{"hscan", get, "/_hscan/:_id", all(keyAnd(), scan)},
	{"hset", post, "/_hset/:_id", keyAnd("body.field", "body.value")},
	{"hsetnx", post, "/_hsetnx/:_id", keyAnd("body.field", "body.value")},
	{"hstrlen", get, "/_hstrlen/:_id/:field", keyAnd("field")},
	{"hvals", get, "/_hvals/:_id", keyAnd()},

	{"sadd", post, "/_sadd/:_id", all(keyAnd(), some("body.members"))},
	{"scard", get, "/_scard/:_id", keyAnd()},
	{"sdiff", get, "/_sdiff/:_id", all(keyAnd(), some("keys"))},
	{"sdiffstore", post, "/_sdiffstore/:_id", all(texts("body.destination"), keyAnd(), some("body.keys"))},
	{"sinter", get, "/_sinter", some("keys")},
	{"sinterstore", post, "/_sinterstore", all(texts("body.destination"), some("body.keys"))},
	{"sismember", get, "/_sismember/:_id/:member", keyAnd("member")},
	{"smembers", get, "/_smembers/:_id", keyAnd()},
	{"smove", post, "/_smove/:_id", keyAnd("body.destination", "body.member")},
	{"spop", post, "/_spop/:_id", all(keyAnd(), maybeInteger("body.count"))},
	{"srandmember", get, "/_srandmember/:_id", all(keyAnd(), maybeInteger("count"))},
	{"srem", remove, "/_srem/:_id", all(keyAnd(), some("body.members"))},
	{"sscan", get, "/_sscan/:_id", all(keyAnd(), scan)},
	{"sunion", get, "/_sunion", some("keys")},
	{"sunionstore", post, "/_sunionstore", all(texts("body.destination"), some("body.keys"))},

	{"lindex", get, "/_lindex/:_id/:idx", keyAndIntegers("idx")},
	{"linsert", post, "/_linsert/:_id", keyAnd("body.position", "body.pivot", "body.value")},
	{"llen", get, "/_llen/:_id", keyAnd()},
	{"lpop", post, "/_lpop/:_id", keyAnd()},
	{"lpush", post, "/_lpush/:_id", all(keyAnd(), some("body.values"))},
	{"lpushx", post, "/_lpushx/:_id", keyAnd("body.value")},
	{"lrange", get, "/_lrange/:_id", keyAndIntegers("start", "stop")},
	{"lrem", remove, "/_lrem/:_id", keyAnd("body.count", "body.value")},
	{"lset", post, "/_lset/:_id", keyAnd("body.index", "body.value")},
	{"ltrim", post, "/_ltrim/:_id", keyAndIntegers("body.start", "body.stop")},
	{"rpop", post, "/_rpop/:_id", keyAnd()},
	{"rpoplpush", post, "/_rpoplpush", texts("body.source", "body.destination")},
	{"rpush", post, "/_rpush/:_id", all(keyAnd(), some("body.values"))},
	{"rpushx", post, "/_rpushx/:_id", keyAnd("body.value")},
}

// maybeInteger needs no body, even to look there.
func maybeInteger(name string) func(*builder) {
	return func(b *builder) {
		if b.body == nil {
			b.body = object{}
		}
		if b.has(name) {
			b.add(b.integer(name))
		}
	}
}

// entries reads an array of objects that each have a name and a value.
func entries(nameField string) func(*builder) {
	return func(b *builder) {
		var list []object
		if json.Unmarshal(b.required("body.entries"), &list) != nil {
			b.fail(invalidType, "body.entries", "array")
		} else if len(list) == 0 {
			b.fail(emptyArgument, "entries")
		}
		for i, entry := range list {
			for _, field := range []string{nameField, "value"} {
				if entry.get(field) == nil {
					b.fail(invalidArgument, "entries", "<array of objects>")
				}
				b.add(b.textOf(fmt.Sprintf("entries[%d].%s", i, field), entry.get(field)))
			}
		}
	}
}
