package fsm

import (
	"crypto/sha256"
	"flag"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

var record = flag.Bool("record", false, "rewrite testdata/level2.tsv; only for a checkout of the second release")

// repetition stands for a text so many times, as in <x*1000>.
var repetition = regexp.MustCompile(`<([^<>*]+)\*(\d+)>`)

func expand(word string) string {
	return repetition.ReplaceAllStringFunc(word, func(match string) string {
		parts := repetition.FindStringSubmatch(match)
		n, _ := strconv.Atoi(parts[2])
		return strings.Repeat(parts[1], n)
	})
}

// Nodes of the second release apply the same entries as this one, so level 2 must never change.
// The file has what that release, commit 7bb2553, gave. This test needs nothing that it lacks,
// so a line is added by recording there.
//
// Each line has the steps, a hash of the replies and of the state afterwards, and the words of
// an entry, in which ";" divides a transaction. LIMITS and AFTER are for the lines that follow.
func TestTheSecondLevelCountsAsItsReleaseDid(t *testing.T) {
	const path, level = "testdata/level2.tsv", 2
	file, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	var (
		limits   Limits
		recorded strings.Builder
	)
	r := newReplica(t)
	for n, line := range strings.Split(strings.TrimSuffix(string(file), "\n"), "\n") {
		want, entry, _ := strings.Cut(line, "\t")
		var ops []byte
		commands := strings.Split(entry, "\t;\t")
		if len(commands) > 1 {
			ops = Watches(nil).Begin(len(commands)).Append(nil)
		}
		for _, command := range commands {
			switch words := strings.Split(expand(command), "\t"); words[0] {
			case "LIMITS":
				_, _ = fmt.Sscan(words[1], &limits.Memory, &limits.Work, &limits.Script)
			case "AFTER":
				r.do(words...)
			default:
				ops = op(words...).Append(ops)
			}
		}
		r.run(Batch{Level: level}, NoReplies) // which moves the clock
		c := r.newCall(r.space.Writing(), level, limits)
		replies, err := c.runAll(ops)
		if err != nil {
			t.Fatal(err)
		}
		hash := sha256.New()
		for _, reply := range replies {
			_ = reply.Stream(func(p []byte) error {
				_, err := hash.Write(p)
				return err
			})
		}
		hash.Write(encode(t, r.Freeze()))
		got := fmt.Sprintf("%d %.4x", c.Steps, hash.Sum(nil))
		if fmt.Fprintf(&recorded, "%s\t%s\n", got, entry); got != want && !*record {
			t.Fatalf("line %d gives %s, and the release gave %s: %.200s", n+1, got, want, entry)
		}
	}
	if *record {
		if err := os.WriteFile(path, []byte(recorded.String()), 0o644); err != nil {
			t.Fatal(err)
		}
	}
}
