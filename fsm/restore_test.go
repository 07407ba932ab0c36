package fsm

import (
	"bytes"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/zraft/zraft/internal/resp/resptest"
	"github.com/zraft/zraft/internal/restore"
	"github.com/zraft/zraft/internal/slot"
)

// A participant is a replica under a memory limit, which is loaded from a snapshot before every command.
type participant struct {
	*replica
	limit int64
}

func (p participant) send(op Op) resptest.Value {
	p.t.Helper()
	p.reload()
	replies, err := p.Run(Batch{Ops: op.To(p.Slots().First).Append(nil), Time: p.now, Level: MaxLevel, Limits: Limits{Memory: p.limit}}, AllReplies)
	if err != nil {
		p.t.Fatal(err)
	}
	return parse(p.t, replies[0])
}

func (p participant) converse(script string) {
	p.t.Helper()
	resptest.Converse(p.t, script, func(words ...string) resptest.Value { return p.send(op(words...)) })
}

// expect takes a step of attempt 7 with the upload "id".
func (p participant) expect(verb restore.Verb, terms restore.Terms, want restore.Stage) restore.Counts {
	p.t.Helper()
	reply := p.send(Op{Args: restore.Step{Verb: verb, Upload: "id", Attempt: 7, Terms: terms}.Args()})
	got, err := restore.DecodeProgress([]byte(reply.Text))
	if reply.Kind == '-' || err != nil || got.Stage != want {
		p.t.Fatalf("the reply to %s is %s, want stage %d", verb, reply, want)
	}
	return got.Counts
}

// backupOf returns a backup of what some commands write, under another seed than a replica's.
func backupOf(t *testing.T, commands ...Op) []byte {
	r := &replica{State: New(), t: t, now: 1_000_000}
	r.Seed(1001)
	r.apply(commands...)
	var file bytes.Buffer
	if err := r.Freeze().WriteBackup(&file); err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}

func withUpload(t *testing.T, limit int64, backup []byte) participant {
	p := participant{newReplica(t), limit}
	p.apply(op("ZRAFT", "UPLOAD", "id", "0", string(backup)))
	return p
}

func TestAShardThatHasAgreedCannotRefuse(t *testing.T) {
	backup, none := backupOf(t, op("SET", "a", "saved"), op("SET", "b", "saved")), restore.Terms{} // in slots 15495 and 3300

	t.Run("it stays empty, keeps the upload, and hands the agreement down in a split", func(t *testing.T) {
		for key, half := range map[string]Slots{"b": {End: 8192}, "a": {First: 8192, End: slot.Count}} {
			p := withUpload(t, 0, backup)
			p.expect(restore.Agree, none, restore.Agreed)
			p.now += 2 * uploadLifeMillis
			p.converse(`
> SET x 1
TRYAGAIN …
> EVAL "return redis.call('set', 'x', 1)" 0
TRYAGAIN …
> ZRAFT UPLOAD other 0 junk
TRYAGAIN …
> ZRAFT RESTORE id FORCE
TRYAGAIN …
> restore.step agree id 8
TRYAGAIN …
> DBSIZE
0`)
			p.Own(half)
			p.expect(restore.Commit, none, restore.Committed)
			p.converse("> KEYS *\n[\"" + key + "\"]\n> SET " + key + " later\nOK")
			p.expect(restore.Commit, none, restore.Committed)
			p.converse("> GET " + key + "\n\"later\"\n> ZRAFT UPLOAD other 0 junk\nOK")
			p.now += 2 * uploadLifeMillis
			p.expect(restore.Ask, none, restore.Committed)
		}
	})

	t.Run("after an abort, a late commit does nothing", func(t *testing.T) {
		p := withUpload(t, 0, backup)
		p.expect(restore.Agree, none, restore.Agreed)
		p.expect(restore.Abort, none, restore.Unknown)
		p.expect(restore.Commit, none, restore.Unknown)
		p.converse("> SET x 1\nOK\n> restore.step agree id 7\nBUSYKEY …\n> KEYS *\n[\"x\"]")
	})

	t.Run("with FORCE it takes writes, until it may have missed the decision", func(t *testing.T) {
		p := withUpload(t, 0, backup)
		p.Own(Slots{First: 8192, End: slot.Count})
		p.expect(restore.Agree, restore.Terms{Force: true}, restore.Agreed)
		p.converse("> SET a 1\nOK")
		p.now += agreementMillis + 1
		p.converse("> SET a 2\nTRYAGAIN …")
		p.expect(restore.Renew, none, restore.Agreed)
		p.converse("> SET a 3\nOK")
	})

	t.Run("it agrees to no damaged backup, even without a limit", func(t *testing.T) {
		withUpload(t, 0, backup[:len(backup)-1]).converse("> restore.step agree id 7 FORCE\nERR snapshot is damaged…\n> SET x 1\nOK")
	})

	t.Run("a merge keeps its room, and what clients create meanwhile", func(t *testing.T) {
		large := strings.Repeat("v", 600<<10)
		p := withUpload(t, 1<<20, backupOf(t, op("SET", "large", large), op("SET", "small", "saved")))
		p.expect(restore.Agree, restore.Terms{Merge: true}, restore.Agreed)
		p.converse("> SET small mine\nOK")
		p.send(op("SET", "filler", large))
		p.converse("> SET more 1\nOOM …")
		if got := p.expect(restore.Commit, none, restore.Committed); got != (restore.Counts{Restored: 1, Kept: 1}) {
			t.Errorf("the counts are %+v", got)
		}
		p.converse("> GET small\n\"mine\"\n> DEL filler\n1\n> SET more 1\nOK")
	})
}

func TestAMergeLeavesOtherKeysAlone(t *testing.T) {
	large := strings.Repeat("v", 400<<10)
	p := withUpload(t, 1<<20, backupOf(t, op("SET", "large", large), op("SET", "brief", "saved", "PX", "10"), op("HSET", "h", "f", "saved")))
	p.now += 100
	p.send(op("MSET", "brief", "live", "other", large, "filler", large))
	p.converse(`
> ZRAFT RESTORE id MERGE
OOM there is no room for the 400 KiB that these keys would add, as --max-memory is 1.0 MiB; nothing was changed
> RENAME filler large
OK
> ZRAFT RESTORE id MERGE
BUSYKEY the restore would replace keys that exist, such as "large" in database 0
> EXISTS h
0
> ZRAFT RESTORE id MERGE FORCE
[2 1 0]
> GET brief
"live"
> HGET h f
"saved"
> DBSIZE
4`)
	for _, words := range [][]string{{"ZRAFT", "RESTORE", "id", "MERGE"}, {"ZRAFT", "RESTORE", "id", "FORCE", "MERGE"}} {
		cmd, _ := Lookup(op(words...).Args)
		if Level(2).Allows(cmd, op(words...).Args) == nil {
			t.Errorf("level 2 allows %s", words)
		}
	}
}

// Scans go by hashes, so a value that kept its backup's seed would differ from one in a snapshot.
func TestMergedValuesScanAlikeOnEveryReplica(t *testing.T) {
	words := []string{"SADD", "s"}
	for i := range 500 {
		words = append(words, strings.Repeat("m", i))
	}
	r := withUpload(t, 0, backupOf(t, op(words...)))
	r.apply(op("ZRAFT", "RESTORE", "id", "MERGE"))
	before := r.do("SSCAN", "s", "0").String()
	if r.reload(); r.do("SSCAN", "s", "0").String() != before || r.do("SCARD", "s").Text != "500" {
		t.Error("the set scans differently after a snapshot")
	}
}

func TestSelectingKeysOfEveryFormat(t *testing.T) {
	for _, path := range []string{"format-1/backup", "format-2/backup", "format-2/backup-of-shards"} {
		whole, err := os.ReadFile("../e2e/testdata/" + path)
		if err != nil {
			t.Fatal(err)
		}
		var states [2][]byte
		for _, wanted := range []bool{false, true} {
			var part bytes.Buffer
			if err := SelectKeys(&part, bytes.NewReader(whole), func(int, []byte) bool { return wanted }); err != nil {
				t.Fatal(err)
			}
			if has, err := BackupHasKeys(bytes.NewReader(part.Bytes()), Slots{End: 1 << 14}); has != wanted || err != nil {
				t.Errorf("%s: it has keys: %v, %v; want %v", path, has, err, wanted)
			}
			for i, backup := range [][]byte{whole, part.Bytes()} {
				r := withUpload(t, 0, backup)
				r.converse("> ZRAFT RESTORE id\nOK")
				states[i] = encode(t, r.Freeze())
			}
			if bytes.Equal(states[0], states[1]) != wanted {
				t.Errorf("%s: selecting %v for every key gives another state than it should", path, wanted)
			}
		}
		if SelectKeys(io.Discard, bytes.NewReader(whole[:len(whole)-1]), func(int, []byte) bool { return false }) == nil {
			t.Errorf("%s passes though it is cut short", path)
		}
	}
}
