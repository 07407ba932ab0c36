package stats

import (
	"cmp"
	"fmt"
	"os"
	"runtime"
	"runtime/metrics"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/pubsub"
)

// RedisVersion is the release of Redis whose replies zraft gives.
const RedisVersion = "7.4.0"

// bytesPerClient is about what an idle connection holds in buffers.
const bytesPerClient = 20 << 10

// A report is the text of INFO.
type report struct{ strings.Builder }

func (r *report) text(name, value string) { r.WriteString(name + ":" + value + "\r\n") }

func (r *report) number(name string, value int64) { r.text(name, strconv.FormatInt(value, 10)) }

func (r *report) flag(name string, value bool) {
	if value {
		r.number(name, 1)
	} else {
		r.number(name, 0)
	}
}

// size writes a number of bytes twice, as Redis does: exactly, and for people.
func (r *report) size(name string, bytes int64) {
	r.number(name, bytes)
	human := strconv.FormatInt(bytes, 10) + "B"
	for value, units := float64(bytes), "KMGT"; value >= 1024 && units != ""; units = units[1:] {
		value /= 1024
		human = fmt.Sprintf("%.2f%c", value, units[0])
	}
	r.text(name+"_human", human)
}

var infoSections = []struct {
	title string
	write func(*Stats, *report)
}{
	{"Server", (*Stats).reportServer},
	{"Clients", (*Stats).reportClients},
	{"Memory", (*Stats).reportMemory},
	{"Persistence", (*Stats).reportPersistence},
	{"Stats", (*Stats).reportStats},
	{"Replication", (*Stats).reportReplication},
	{"CPU", (*Stats).reportCPU},
	{"Modules", func(*Stats, *report) {}},
	{"Errorstats", func(s *Stats, r *report) { s.errorCodes.report(r) }},
	{"Cluster", func(_ *Stats, r *report) { r.flag("cluster_enabled", false) }},
	{"Raft", (*Stats).reportRaft},
	{"Keyspace", (*Stats).reportKeyspace},
}

// Info answers INFO.
func (s *Stats) Info(w *resp.Writer, args [][]byte) error {
	asked := func(name string) bool {
		return slices.ContainsFunc(args, func(arg []byte) bool { return command.Is(arg, name) })
	}
	all := len(args) == 0 || asked("default") || asked("all") || asked("everything")
	var r report
	for _, section := range infoSections {
		if !all && !asked(strings.ToLower(section.title)) {
			continue
		}
		if r.Len() > 0 {
			r.WriteString("\r\n")
		}
		r.WriteString("# " + section.title + "\r\n")
		section.write(s, &r)
	}
	w.Text(r.String())
	return nil
}

func (s *Stats) reportServer(r *report) {
	uptime := int64(time.Since(s.started) / time.Second)
	r.text("redis_version", RedisVersion)
	r.text("zraft_version", s.from.Version)
	r.text("redis_mode", "standalone")
	r.text("os", runtime.GOOS+" "+runtime.GOARCH)
	r.number("arch_bits", strconv.IntSize)
	r.number("process_id", int64(os.Getpid()))
	r.text("run_id", s.runID)
	r.text("tcp_port", s.from.Port)
	r.number("server_time_usec", time.Now().UnixMicro())
	r.number("uptime_in_seconds", uptime)
	r.number("uptime_in_days", uptime/(24*60*60))
}

func (s *Stats) reportClients(r *report) {
	r.number("connected_clients", int64(s.from.Clients()))
	r.number("maxclients", int64(s.from.MaxClients))
	r.number("blocked_clients", int64(s.from.Blocked()))
}

func (s *Stats) reportMemory(r *report) {
	data, clients := int64(s.from.Replica.Bytes()), s.from.BufferBytes()+bytesPerClient*int64(s.from.Clients())
	r.size("used_memory", data+clients)
	r.size("used_memory_rss", residentBytes())
	r.number("used_memory_dataset", data)
	r.number("mem_clients_normal", clients)
	r.number("number_of_cached_scripts", int64(s.from.Replica.Scripts()))
	r.size("maxmemory", s.from.MaxMemory)
	r.text("maxmemory_policy", "noeviction")
	r.text("mem_allocator", "go")
}

// residentBytes returns the memory that Go holds from the operating system. It
// leaves out the mapped log file, which the kernel can drop at any time.
func residentBytes() int64 {
	samples := []metrics.Sample{{Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"}}
	metrics.Read(samples)
	return int64(samples[0].Value.Uint64() - samples[1].Value.Uint64())
}

func (s *Stats) reportPersistence(r *report) {
	status := s.from.Status()
	r.flag("loading", status.Loading)
	r.flag("async_loading", false)
	r.flag("aof_enabled", true)
	r.number("aof_current_size", status.LogBytes)
	r.number("aof_base_size", status.SnapshotBytes)
}

// totals are the counts that CONFIG RESETSTAT starts again from zero.
type totals struct{ connections, commands, rejected, expired, errors int64 }

func (s *Stats) totals() *totals {
	return &totals{s.Accepted.Load(), sum(s.commands), s.Rejected.Load(), int64(s.keyCounts.get(s.from.Replica).ExpiredKeys), sum(s.errors[:])}
}

func sum(counts []atomic.Int64) (total int64) {
	for i := range counts {
		total += counts[i].Load()
	}
	return total
}

// Reset answers CONFIG RESETSTAT.
func (s *Stats) Reset(w *resp.Writer, _ [][]byte) error {
	s.atReset.Store(s.totals())
	s.errorCodes.reset()
	w.Status("OK")
	return nil
}

func (s *Stats) reportStats(r *report) {
	before, now := cmp.Or(s.atReset.Load(), new(totals)), s.totals()
	r.number("total_connections_received", now.connections-before.connections)
	r.number("total_commands_processed", now.commands-before.commands)
	r.number("rejected_connections", now.rejected-before.rejected)
	r.number("expired_keys", max(now.expired-before.expired, 0))
	r.number("evicted_keys", 0)
	r.number("pubsub_channels", int64(s.from.Subscriptions(pubsub.Channel)))
	r.number("pubsub_patterns", int64(s.from.Subscriptions(pubsub.Pattern)))
	r.number("pubsubshard_channels", int64(s.from.Subscriptions(pubsub.Shard)))
	r.number("total_error_replies", now.errors-before.errors)
}

func (s *Stats) reportReplication(r *report) {
	r.text("role", "master")
	r.number("connected_slaves", 0)
	r.number("master_repl_offset", int64(s.from.Status().AppliedIndex))
}

func (s *Stats) reportCPU(r *report) {
	var usage syscall.Rusage
	if syscall.Getrusage(syscall.RUSAGE_SELF, &usage) == nil {
		r.text("used_cpu_sys", fmt.Sprintf("%d.%06d", usage.Stime.Sec, usage.Stime.Usec))
		r.text("used_cpu_user", fmt.Sprintf("%d.%06d", usage.Utime.Sec, usage.Utime.Usec))
	}
}

func (s *Stats) reportRaft(r *report) {
	status := s.from.Status()
	r.text("raft_node_id", status.ID)
	r.text("raft_cluster_id", status.Cluster)
	r.text("raft_addr", status.Addr)
	r.text("raft_role", status.Role)
	r.text("raft_leader", status.Leader)
	r.text("raft_leader_id", status.LeaderID)
	r.flag("raft_ready", status.Ready)
	r.number("raft_term", int64(status.Term))
	r.number("raft_commit_index", int64(status.CommitIndex))
	r.number("raft_applied_index", int64(status.AppliedIndex))
	r.number("raft_voters", int64(status.Voters))
	r.number("raft_members", int64(status.Members))
	r.number("raft_first_log_index", int64(status.FirstLogIndex))
	r.number("raft_last_log_index", int64(status.LastLogIndex))
	r.number("raft_log_bytes", status.LogBytes)
	r.number("raft_snapshot_index", int64(status.SnapshotIndex))
	r.number("raft_level", int64(status.Level))
	r.number("raft_max_level", int64(status.MaxLevel))
	r.number("raft_shards", int64(status.Shards))
	r.text("raft_slots", status.Slots.String())
}

func (s *Stats) reportKeyspace(r *report) {
	for _, db := range s.keyCounts.get(s.from.Replica).Databases {
		r.text("db"+strconv.Itoa(db.Index), fmt.Sprintf("keys=%d,expires=%d,avg_ttl=%d,subexpiry=0", db.Keys, db.ExpiringKeys, db.MeanTTL))
	}
}
