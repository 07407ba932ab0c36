package fsm

import (
	"encoding/binary"
	"maps"
	"strings"

	"github.com/zraft/zraft/internal/costtest"
)

// commandCases are the lines of each kind of data. The kind "any" is all that have the key k.
var commandCases = map[string][]string{}

// addCommandCases adds lines, as costtest.Kinds.Inputs reads them. Each is a case for the
// last of its commands, and must succeed on the smallest data with plain arguments.
func addCommandCases(kind, lines string) {
	for line := range strings.Lines(strings.TrimSpace(lines)) {
		commandCases[kind] = append(commandCases[kind], strings.TrimSpace(line))
	}
}

var argumentKinds = func() costtest.Kinds {
	kinds := maps.Clone(costtest.Arguments)
	missing := "\x00\x01?\x00\x00" // a key that was missing before any other was created
	kinds["watches"] = []string{"", missing, strings.Repeat(missing, 2000)}
	kinds["zero"] = []string{string(binary.AppendUvarint(nil, 0))}
	kinds["script"] = []string{"return", "return KEYS", "return ARGV", strings.Repeat("f{}{}{};", 4000) + "error()", strings.Repeat("--", 500_000), strings.Repeat("x=1 ", 8000) + "="}
	return kinds
}()

func init() {
	addCommandCases("zset", `
		ZADD k { $decimal $member }
		ZADD k NX CH { $decimal $member }
		ZADD k XX GT INCR $decimal $member
		ZADD k LT $decimal $member
		ZADD $name 1 $member
		ZINCRBY k $decimal $member
		ZREM k { $member }
		ZADD k inf last ; ZREM k last
		ZADD k -inf first ; ZREM k first
		ZCARD k
		ZSCORE k $member
		ZMSCORE k { $member }
		ZRANK k $member WITHSCORE
		ZREVRANK k $member WITHSCORE
		ZRANDMEMBER k
		ZRANDMEMBER k $signed WITHSCORES
		ZSCAN k $cursor COUNT $count
		ZSCAN k 0 MATCH $pattern COUNT $count NOSCORES
		ZRANGE k $start $stop WITHSCORES
		ZRANGE k $max $min BYSCORE REV LIMIT 0 $count
		ZRANGE k $first $last BYLEX
		ZREVRANGE k $start $stop WITHSCORES
		ZRANGEBYSCORE k $min $max WITHSCORES LIMIT 0 $count
		ZREVRANGEBYSCORE k $max $min WITHSCORES LIMIT 0 $count
		ZRANGEBYLEX k $first $last LIMIT 0 $count
		ZREVRANGEBYLEX k $last $first LIMIT 0 $count
		ZRANGESTORE $name k $start $stop
		ZRANGESTORE k2 k $max $min BYSCORE REV LIMIT 0 $count
		ZRANGESTORE k2 k $first $last BYLEX
		ZCOUNT k $min $max
		ZLEXCOUNT k $first $last
		ZREMRANGEBYRANK k $start $stop
		ZREMRANGEBYSCORE k $min $max
		ZREMRANGEBYLEX k $first $last
		ZPOPMIN k
		ZPOPMIN k $count
		ZPOPMAX k $count
		ZMPOP # { k } MIN COUNT $count
		ZMPOP # { $name } MAX
		BZPOPMIN { $name } k $timeout
		BZPOPMAX { $name } k $timeout
		BZMPOP $timeout # { k } MIN COUNT $count
		BZMPOP 0 # { $name } MAX
		ZUNION # { k } AGGREGATE SUM WITHSCORES
		ZUNION # { $name } WEIGHTS { $decimal } AGGREGATE MIN
		ZUNION 2 k k2 WEIGHTS 4e-324 1 AGGREGATE MAX
		ZINTER # { k } AGGREGATE SUM WITHSCORES
		ZINTER # { $name } WEIGHTS { $decimal } AGGREGATE MIN
		ZINTER 2 k k2 AGGREGATE MAX
		ZDIFF # { k } WITHSCORES
		ZDIFF 2 k $name
		ZUNIONSTORE $name # { k } AGGREGATE SUM
		ZUNIONSTORE d # { $name } WEIGHTS { $decimal } AGGREGATE MIN
		ZUNIONSTORE k 2 k k2 AGGREGATE MAX
		ZINTERSTORE $name # { k } AGGREGATE SUM
		ZINTERSTORE d # { $name } WEIGHTS { $decimal } AGGREGATE MIN
		ZINTERSTORE k 2 k k2 AGGREGATE MAX
		ZDIFFSTORE $name # { k }
		ZINTERCARD # { k } LIMIT $count
		LB.CREATE $name FROM k
		LB.CREATE b FROM k ; LB.TOP b $count ; DEL b
		LB.CREATE k RANKS DENSE LIFETIME 10 CAP $count FROM k
		LB.TOP k $count
		LB.HISTOGRAM k $count
	`)
}

func init() {
	addCommandCases("set", `
		SADD k { $member }
		SADD k { % }
		SREM k { $member }
		SADD k last ; SREM k last
		SADD k { $member } ; SREM k { $member }
		SMEMBERS k
		SISMEMBER k $member
		SMISMEMBER k { $member }
		SCARD k
		SRANDMEMBER k
		SRANDMEMBER k $signed
		SPOP k
		SPOP k $count
		SMOVE k $name $member
		SMOVE k k2 m1 ; SMOVE k2 k m1
		SSCAN k $cursor COUNT $count
		SSCAN k 0 MATCH $pattern COUNT $count
		SUNION { k }
		SINTER { k }
		SDIFF k { $name }
		SDIFF { k }
		SUNIONSTORE $name { k }
		SINTERSTORE $name { k }
		SDIFFSTORE $name { k }
		SINTERCARD # { k } LIMIT $count
	`)
}

func init() {
	addCommandCases("hash", `
		HSET k { $member $value }
		HMSET k { $member $value }
		HSETNX k $member $value
		HGET k $member
		HMGET k { $member }
		HEXISTS k $member
		HDEL k { $member }
		HSET k last v ; HDEL k last
		HLEN k
		HGETALL k
		HKEYS k
		HVALS k
		HINCRBY k $member $signed
		HINCRBYFLOAT k $member $sum
		HSTRLEN k $member
		HRANDFIELD k
		HRANDFIELD k $signed WITHVALUES
		HSCAN k $cursor COUNT $count
		HSCAN k 0 MATCH $pattern COUNT $count NOVALUES
	`)
}

func init() {
	addCommandCases("list", `
		LPUSH k { $value }
		RPUSH k { $value }
		RPUSH $name { $value }
		LPUSHX k { $value }
		RPUSHX k { $value }
		LPOP k $count
		RPOP k $count
		RPUSH k { v } ; RPOP k #
		LMPOP # { k } LEFT COUNT $count
		LMPOP # { $name } RIGHT
		BLPOP { $name } k $timeout
		BRPOP { $name } k $timeout
		BLMPOP $timeout # { k } LEFT COUNT $count
		BLMPOP 0 # { $name } RIGHT
		LMOVE k k LEFT RIGHT
		LMOVE k $name RIGHT LEFT
		RPOPLPUSH k k
		BLMOVE k k2 LEFT RIGHT $timeout
		BRPOPLPUSH k k $timeout
		LLEN k
		LINDEX k $start
		LSET k $start $value
		LRANGE k $start $stop
		LTRIM k $start $stop
		LINSERT k BEFORE $member $value
		LINSERT k AFTER m1 v
		LREM k $signed $member
		LPOS k $member COUNT 0
		LPOS k m0 RANK $signed COUNT $count MAXLEN 0
	`)
}

func init() {
	addCommandCases("stream", `
		XADD k * { $member $value }
		XADD k NOMKSTREAM MAXLEN ~ $count LIMIT $count * f v
		XADD k MINID = $id * f v
		XADD $name * f v
		XTRIM k MAXLEN = $count
		XTRIM k MINID ~ $id LIMIT $count
		XDEL k { $id }
		XSETID k 2-0
		XLEN k
		XRANGE k $id + COUNT $count
		XREVRANGE k + $id COUNT $count
		XREAD COUNT $count BLOCK 1 STREAMS { k } { $id }
		pin STREAMS { k } { $ }
	`)
}

func init() {
	addCommandCases("string", `
		SET $name $value
		SET k $value XX GET KEEPTTL
		SET $name v NX EX $lifetime
		SET k v { PX $lifetime }
		SET k v EXAT $lifetime
		SET k v PXAT $lifetime
		SETNX $name $value
		SETEX $name $lifetime $value
		PSETEX $name $lifetime $value
		MSET { $name $value }
		MSETNX { $name $value }
		GETEX k EX $lifetime
		GETEX k PX $lifetime
		GETEX k EXAT $lifetime
		GETEX k PXAT $lifetime
		GETEX k PERSIST
		GET k
		GETSET k $value
		GETDEL k
		MGET { k }
		STRLEN k
		INCR k
		DECR k
		INCRBY k $signed
		DECRBY k $signed
		INCRBYFLOAT k $sum
		APPEND k $value
		COPY k k2 REPLACE ; APPEND k2 v
		GETRANGE k $start $stop
		SETRANGE k $count $value
		SETRANGE $name 8000000 v ; GETDEL $name
		EVAL return('x'):rep(8e6):sub(1,1e5) 0
		EVAL redis.call('rpush','l',('x'):rep(1e6)) 0 ; LPOP l
		EVAL redis.call('publish','c',('x'):rep(1e6)) 0
		PUBLISH $name $value
		SPUBLISH $name $value
		EVAL $script # { k } { $value }
		EVAL_RO $script # { k } { $value }
		SCRIPT LOAD return ; EVALSHA 63143b6f8007b98c53ca2149822777b3566f9241 # { k } { $value }
		SCRIPT LOAD return ; EVALSHA_RO 63143b6f8007b98c53ca2149822777b3566f9241 # { k } { $value }
		SCRIPT LOAD $script
		SCRIPT EXISTS { $value }
		SCRIPT FLUSH SYNC
		SCRIPT FLUSH ASYNC
		end
	`)
}

func init() {
	addCommandCases("board", `
		LB.CREATE $name ORDER ASC KEEP LATEST RANKS COMPETITION CAP $count RESET MONTHLY SHIFT 1 HISTORY 1000 DEDUP 1 LIFETIME 1
		LB.CREATE new ORDER DESC KEEP BEST RANKS ORDINAL RESET DAILY
		LB.CREATE new KEEP SUM RESET WEEKLY
		LB.ALTER k CAP $count
		LB.ALTER k RANKS COMPETITION RESET WEEKLY ; LB.ALTER k RANKS DENSE CAP NONE RESET NEVER
		LB.ALTER k RANKS ORDINAL RESET MONTHLY SHIFT 1 HISTORY 1000 DEDUP 1
		LB.ALTER k RESET DAILY HISTORY 0
		LB.RESET k ID $token
		LB.SUBMIT k m0 1 ; LB.RESET k
		LB.DELETE k
		LB.REPLACE k k2
		LB.BAN k { $member } ; LB.REPLACE k k2
		LB.SUBMIT k $member $decimal
		LB.SUBMIT k m1 1 FORCE ; LB.SUBMIT k m1 2 FORCE
		LB.SUBMIT k $member 1 META $meta ID $token FORCE NOCREATE SUBSCORE $decimal { GROUP g }
		LB.SUBMIT k m1 1 FORCE GROUP a GROUP b GROUP c GROUP d ; LB.SUBMIT k m1 2 FORCE GROUP e GROUP f GROUP g GROUP h
		LB.MSUBMIT # { k } { 2 $member $decimal }
		LB.MSUBMIT # { k } { 2 new% 1e9 }
		LB.MSUBMIT # { $name } { 2 m 1 }
		LB.META k $member $meta
		LB.REMOVE k { $member }
		LB.ERASE k { $member }
		LB.BAN k { $member }
		LB.UNBAN k { $member }
		LB.BANNED k
		LB.HISTOGRAM k $count PERIOD 0
		LB.HISTOGRAM k $count NUMBER 0
		LB.HISTOGRAM k $count GROUP g
		LB.RANK k $member PERIOD 0
		LB.RANK k m0 NUMBER 0
		LB.RANK k $member GROUP g
		LB.TOP k $count OFFSET $stop PERIOD 0
		LB.TOP k $count NUMBER 0
		LB.TOP k $count OFFSET $stop GROUP g
		LB.AROUND k $member $count PERIOD 0
		LB.AROUND k m0 1 NUMBER 0
		LB.AROUND k $member $count GROUP g
		LB.AMONG k # { $member } PERIOD 0
		LB.AMONG k 1 m0 NUMBER 0
		LB.AMONG k # { $member } GROUP g
		LB.SEARCH k m $count PERIOD 0
		LB.SEARCH k xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxy 1 NUMBER 0
		LB.SEARCH k m $count GROUP g
		LB.PERIODS k
		LB.PERIODS k GROUP g
		LB.INFO k
	`)
}

func init() {
	addCommandCases("any", `
		DEL { k }
		UNLINK k { $name }
		EXISTS { k }
		TOUCH { $name }
		TYPE k
		RENAME k $name
		RENAME k other ; RENAME other k
		RENAMENX k $name
		RENAMENX k other ; RENAMENX other k
		COPY k $name DB 1 REPLACE
		OBJECT ENCODING k
		MEMORY USAGE k { SAMPLES 1 }
		MEMORY USAGE k
		EXPIRE k $lifetime { NX }
		EXPIRE k 100 XX GT ; EXPIRE k 10 LT
		PEXPIRE k $lifetime { NX }
		PEXPIRE k 100 XX GT ; PEXPIRE k 10 LT
		EXPIREAT k $lifetime { NX }
		EXPIREAT k 9000 XX GT ; EXPIREAT k 8000 LT
		PEXPIREAT k $lifetime { NX }
		PEXPIREAT k 9000000 XX GT ; PEXPIREAT k 8000000 LT
		TTL k
		PTTL k
		EXPIRETIME k
		PEXPIRETIME k
		EXPIRE k 10 ; PERSIST k
		EXPIRE k 10 ; COPY k $name REPLACE
		WATCH { k }
		ZRAFT UPLOAD id 0 BACKUP
		ZRAFT UPLOAD id 0 BACKUP ; ZRAFT RESTORE id FORCE
		ZRAFT UPLOAD id 0 BACKUP ; restore.step agree id 1 FORCE MERGE ; restore.step commit id 1
	`)
}

func init() {
	addCommandCases("keys", `
		KEYS $pattern
		SCAN $cursor COUNT $count
		SCAN 0 MATCH $pattern COUNT $count TYPE string
		placement.ask
		placement.step {"verb":"keep","need":{"dbs":65535}}
		RANDOMKEY
		DBSIZE
		FLUSHDB SYNC
		FLUSHDB ASYNC
		FLUSHALL SYNC
		FLUSHALL ASYNC
		SET $name v EX $lifetime
		DEL { $member }
		MSET { $member v }
		WATCH { $member }
		begin $zero $watches
	`)
}
