package boards

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/tidwall/redcon"

	"github.com/zraft/zraft/server/internal/web"
)

const (
	pageBoards   = 100
	scanCount    = "1000"
	scansPerPage = 50 // after which a page may be short, or empty
)

func (r *request) missing() error { return notFound(fmt.Sprintf("there is no board %q", r.board)) }

func list(r *request) error {
	kinds := map[string][]string{"board": {"board"}, "zset": {"zset"}, "all": {"board", "zset"}}[r.option("type", "board")]
	if kinds == nil {
		return web.Invalid("type must be board, zset or all")
	}
	var names []string
	cursor := r.option("cursor", "0")
	for scans := 0; scans == 0 || cursor != "0" && scans < scansPerPage && len(names) < pageBoards; scans++ {
		var commands [][]string
		for _, kind := range kinds { // as one step, so they end at one cursor
			commands = append(commands, []string{"SCAN", cursor, "MATCH", r.option("match", "*"), "COUNT", scanCount, "TYPE", kind})
		}
		pages, err := r.atomically(commands...)
		if err != nil {
			return err
		}
		for _, page := range pages {
			parts := web.Items(page)
			cursor = parts[0].String()
			for _, name := range web.Items(parts[1]) {
				names = append(names, name.String())
			}
		}
	}
	return r.describeAll(names, cursor)
}

func (r *request) describeAll(names []string, cursor string) error {
	slices.Sort(names)
	commands := make([][]string, len(names))
	for i, name := range names {
		commands[i] = []string{"LB.INFO", name}
	}
	page := struct {
		Boards []record `json:"boards"`
		Cursor *string  `json:"cursor"`
	}{Boards: []record{}}
	for i, info := range r.session.Do(commands...) {
		if err := web.FailureOf(info); err != nil && web.AsFailure(err).Kind != "wrong-type" {
			return err
		} else if err == nil && !web.IsNull(info) { // or else it has just gone
			page.Boards = append(page.Boards, described(names[i], info))
		}
	}
	if cursor != "0" {
		page.Cursor = &cursor
	}
	return respond(r, http.StatusOK, page)
}

// atomically runs a transaction, and fails at its first error.
func (r *request) atomically(commands ...[]string) ([]redcon.RESP, error) {
	replies, err := r.do(slices.Concat([][]string{{"MULTI"}}, commands, [][]string{{"EXEC"}})...)
	if err != nil {
		return nil, err
	}
	replies = web.Items(replies[len(replies)-1])
	for _, reply := range replies {
		err = cmp.Or(err, web.FailureOf(reply))
	}
	return replies, err
}

// read runs a command on a board that must exist, and returns its reply and LB.INFO's.
func (r *request) read(name string, args ...string) (reply, info redcon.RESP, err error) {
	words := slices.Concat([]string{name, r.board}, args, []string{"PERIOD", r.option("period", "0")})
	replies, err := r.do([]string{"LB.INFO", r.board}, words)
	if err != nil {
		return reply, info, err
	} else if web.IsNull(replies[0]) {
		return reply, info, r.missing()
	}
	return replies[1], replies[0], nil
}

func inspect(r *request) error {
	_, info, err := r.read("LB.TOP", "0")
	if err != nil {
		return err
	}
	return respond(r, http.StatusOK, described(r.board, info))
}

type rules struct{ Order, Keep, Ranks, Cap, Reset, Shift, History, Dedup *word }

func create(r *request) error {
	var body rules
	if err := decode(r, &body); err != nil {
		return err
	}
	words := []string{"LB.CREATE", r.board}
	for name, value := range map[string]*word{
		"ORDER": body.Order, "KEEP": body.Keep, "RANKS": body.Ranks, "CAP": body.Cap,
		"RESET": body.Reset, "SHIFT": body.Shift, "HISTORY": body.History, "DEDUP": body.Dedup,
	} {
		if value != nil {
			words = append(words, name, string(*value))
		}
	}
	replies, err := r.atomically([]string{"EXISTS", r.board}, words, []string{"LB.INFO", r.board})
	switch {
	case err != nil && strings.HasPrefix(err.Error(), "ERR the board exists"):
		return &web.Failure{Status: http.StatusConflict, Kind: "other-rules", Message: err.Error()}
	case err != nil:
		return err
	case replies[0].Int() == 0:
		return respond(r, http.StatusCreated, described(r.board, replies[2]))
	}
	return respond(r, http.StatusOK, described(r.board, replies[2]))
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

type submission struct {
	Member, Meta *web.Bytes
	Score        *word
}

func submit(r *request) error {
	var body submission
	if err := decode(r, &body); err != nil {
		return err
	} else if body.Member == nil || body.Score == nil {
		return web.Invalid(`the body needs a "member" and a "score"`)
	}
	words := []string{"LB.SUBMIT", r.board, string(*body.Member), string(*body.Score)}
	if body.Meta != nil {
		words = append(words, "META", string(*body.Meta))
	}
	for _, key := range r.Header.Values("Idempotency-Key") {
		words = append(words, "ID", key)
	}
	replies, err := r.do(words)
	if err != nil {
		return err
	}
	return respond(r, http.StatusOK, record(replies[0]))
}

func (r *request) members(most int) ([]string, error) {
	switch members := r.query["member"]; {
	case len(members) == 0:
		return nil, web.Invalid("the parameter member is missing")
	case len(members) > most:
		return nil, web.Invalid(fmt.Sprintf("the parameter member can be given at most %d times", most))
	default:
		return members, nil
	}
}

const maxMembers = 5000

func remove(r *request) error {
	members, err := r.members(maxMembers)
	if err != nil {
		return err
	}
	replies, err := r.atomically([]string{"EXISTS", r.board}, append([]string{"LB.REMOVE", r.board}, members...))
	if err != nil {
		return err
	} else if replies[0].Int() == 0 {
		return r.missing()
	}
	return respond(r, http.StatusOK, map[string]int64{"removed": replies[1].Int()})
}

func (r *request) respondWithEntries(reply, info redcon.RESP, err error) error {
	if err != nil {
		return err
	}
	body := standings{Entries: records(reply)}
	if total := info.MapGet("total").Int(); r.option("period", "0") == "0" {
		body.Total = &total
	}
	return respond(r, http.StatusOK, body)
}

func top(r *request) error {
	return r.respondWithEntries(r.read("LB.TOP", r.option("count", "10"), "OFFSET", r.option("offset", "0")))
}

func among(r *request) error {
	members, err := r.members(maxMembers)
	if err != nil {
		return err
	}
	return r.respondWithEntries(r.read("LB.AMONG", append([]string{strconv.Itoa(len(members))}, members...)...))
}

// readMember is like read, for a command about one member, who must be there.
func (r *request) readMember(name string, args ...string) (reply, info redcon.RESP, err error) {
	member, err := r.members(1)
	if err == nil {
		reply, info, err = r.read(name, append(member[:1:1], args...)...)
	}
	if err == nil && reply.Count <= 0 {
		err = notFound(fmt.Sprintf("%q is not on the board", member[0]))
	}
	return reply, info, err
}

func around(r *request) error {
	return r.respondWithEntries(r.readMember("LB.AROUND", r.option("radius", "5")))
}

func rank(r *request) error {
	reply, _, err := r.readMember("LB.RANK")
	if err != nil {
		return err
	}
	return respond(r, http.StatusOK, record(reply))
}

func histogram(r *request) error {
	reply, _, err := r.read("LB.HISTOGRAM", r.option("buckets", "20"))
	if err != nil {
		return err
	}
	return respond(r, http.StatusOK, map[string][]record{"buckets": records(reply)})
}
