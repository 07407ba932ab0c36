package boards

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/tidwall/redcon"

	"github.com/zraft/zraft/server/internal/web"
)

var ruleFields = fields{
	"order": option("ORDER", word), "keep": option("KEEP", word), "ranks": option("RANKS", word), "cap": option("CAP", word),
	"reset": option("RESET", word), "shift": option("SHIFT", word), "history": option("HISTORY", word), "dedup": option("DEDUP", word),
	"lifetime": option("LIFETIME", word), "from": option("FROM", name),
}

func create(r *request) error {
	rules, err := r.body(ruleFields)
	if err != nil {
		return err
	}
	replies, err := r.atomically([]string{"TYPE", r.board}, append([]string{"LB.CREATE", r.board}, options(rules)...), []string{"LB.INFO", r.board})
	switch {
	case err != nil && strings.HasPrefix(err.Error(), "ERR the board exists"):
		return &web.Failure{Status: http.StatusConflict, Kind: "other-rules", Message: err.Error()}
	case err != nil:
		return err
	case replies[0].String() != "board":
		return respond(r, http.StatusCreated, described(r.board, replies[2]))
	}
	return respond(r, http.StatusOK, described(r.board, replies[2]))
}

func alter(r *request) error {
	rules, err := r.body(ruleFields)
	if err != nil {
		return err
	} else if len(options(rules, "from")) == 0 || rules["from"] != nil {
		return web.Invalid(`the body needs some of "cap", "history", "dedup", "ranks", "reset" and "shift", and no other`)
	}
	replies, err := r.atomically(append([]string{"LB.ALTER", r.board}, options(rules)...), []string{"LB.INFO", r.board})
	if err != nil {
		return err
	}
	return respond(r, http.StatusOK, described(r.board, replies[1]))
}

// idempotency returns the ID option that the request's header asks for.
func (r *request) idempotency(suffix string) (words []string) {
	for _, key := range r.Header.Values("Idempotency-Key") {
		if key != "" {
			key += suffix
		}
		words = append(words, "ID", key)
	}
	return words
}

func reset(r *request) error {
	replies, err := r.do(append([]string{"LB.RESET", r.board}, r.idempotency("")...))
	if err != nil {
		return err
	}
	return respond(r, http.StatusOK, map[string]int64{"ended": replies[0].Int()})
}

var submissionFields = fields{
	"member": name, "score": score, "meta": option("META", anything), "subscore": option("SUBSCORE", score),
	"force": flag("FORCE"), "nocreate": flag("NOCREATE"), "groups": each(option("GROUP", name)),
}

// submission returns the arguments of LB.SUBMIT after the board.
func submission(values map[string][]string, path string) ([]string, error) {
	if groups := values["groups"]; groups != nil && len(groups) == 0 {
		values["groups"] = []string{"GROUP", ""}
	}
	return slices.Concat(values["member"], values["score"], options(values, "board", "member", "score")), need(values, path, "member", "score")
}

// hinting adds to a WRONGTYPE how to make a board of a sorted set.
func (r *request) hinting(err error, boards ...string) error {
	failure := web.AsFailure(err)
	if failure.Kind != "wrong-type" {
		return err
	}
	var commands [][]string
	for _, board := range boards {
		commands = append(commands, []string{"TYPE", board})
	}
	if slices.ContainsFunc(r.session.Do(commands...), func(kind redcon.RESP) bool { return kind.String() == "zset" }) {
		failure.Message += `. It is a sorted set. To fill a board from it, PUT the board with "from" set to that key, ` +
			"as with LB.CREATE board FROM key; the two names may be the same"
	}
	return failure
}

func submit(r *request) error {
	values, err := r.body(submissionFields)
	if err != nil {
		return err
	}
	args, err := submission(values, "")
	if err != nil {
		return err
	}
	replies, err := r.do(slices.Concat([]string{"LB.SUBMIT", r.board}, args, r.idempotency("")))
	if err != nil {
		return r.hinting(err, r.board)
	}
	return respond(r, http.StatusOK, record(replies[0]))
}

func submitMany(r *request) error {
	values, err := r.body(fields{"scores": each(func(data json.RawMessage) ([]string, error) { return []string{string(data)}, nil })})
	if err != nil {
		return err
	} else if n := len(values["scores"]); n == 0 || n > maxMembers {
		return web.Invalid(fmt.Sprintf(`"scores" must have between 1 and %d submissions`, maxMembers))
	}
	var boards, all []string
	itemFields := maps.Clone(submissionFields)
	itemFields["board"] = name
	for i, data := range values["scores"] {
		path := fmt.Sprintf("scores[%d].", i)
		item, err := itemFields.parse([]byte(data), path)
		if err != nil {
			return err
		}
		args, err := submission(item, path)
		if err = cmp.Or(need(item, path, "board"), err); err != nil {
			return err
		}
		args = append(args, r.idempotency(fmt.Sprint("/", i))...) // as a member may come twice
		boards, all = append(boards, item["board"]...), append(append(all, strconv.Itoa(len(args))), args...)
	}
	replies, err := r.do(slices.Concat([]string{"LB.MSUBMIT", strconv.Itoa(len(boards))}, boards, all))
	if err != nil {
		return r.hinting(err, boards...)
	}
	return respond(r, http.StatusOK, standings{Entries: records(replies[0])})
}

// change runs a command on a board that must exist, and returns its count.
func (r *request) change(command string, args ...string) (int64, error) {
	replies, err := r.atomically([]string{"EXISTS", r.board}, append([]string{command, r.board}, args...))
	if err != nil {
		return 0, err
	} else if replies[0].Int() == 0 {
		return 0, r.missing()
	}
	return replies[1].Int(), nil
}

// forMembers runs a command on the members in the query, and gives its count this name.
func forMembers(command, counted string) func(*request) error {
	return func(r *request) error {
		members, err := r.members(maxMembers)
		if err != nil {
			return err
		}
		count, err := r.change(command, members...)
		if err != nil {
			return err
		}
		return respond(r, http.StatusOK, map[string]int64{counted: count})
	}
}

func setMeta(r *request) error {
	values, err := r.body(fields{"member": name, "meta": anything})
	if err = cmp.Or(err, need(values, "", "member", "meta")); err != nil {
		return err
	}
	found, err := r.change("LB.META", values["member"][0], values["meta"][0])
	if err != nil {
		return err
	} else if found == 0 {
		return notFound(fmt.Sprintf("%q is not on the board", values["member"][0]))
	}
	r.w.WriteHeader(http.StatusNoContent)
	return nil
}

func destroy(r *request) error {
	replies, err := r.do([]string{"LB.DELETE", r.board})
	if err != nil {
		return err
	} else if replies[0].Int() == 0 {
		return r.missing()
	}
	r.w.WriteHeader(http.StatusNoContent)
	return nil
}
