package boards

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strconv"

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
		for _, kind := range kinds {
			commands = append(commands, []string{"SCAN", cursor, "MATCH", r.option("match", "*"), "COUNT", scanCount, "TYPE", kind})
		}
		pages, err := r.do(commands...)
		if err != nil {
			return err
		}
		first, last := web.Items(pages[0]), web.Items(pages[len(pages)-1])
		if cursor = first[0].String(); earlier(last[0].String(), cursor) {
			cursor = last[0].String()
		}
		for _, page := range pages {
			for _, name := range web.Items(web.Items(page)[1]) {
				names = append(names, name.String())
			}
		}
	}
	return r.describeAll(names, cursor)
}

// earlier compares cursors. Two scans from one place end at different ones if keys change in between.
func earlier(a, b string) bool {
	return a != "0" && (b == "0" || cmp.Or(cmp.Compare(len(a), len(b)), cmp.Compare(a, b)) < 0)
}

func (r *request) describeAll(names []string, cursor string) error {
	names = slices.Compact(slices.Sorted(slices.Values(names)))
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
	return replies, recognise(err)
}

// given returns those of the query's parameters that are there, as options.
func (r *request) given(names ...string) (words []string) {
	for _, name := range names {
		if r.query.Has(name) {
			words = append(words, name, r.query.Get(name))
		}
	}
	return words
}

// read runs a command on a board that must exist, and returns its reply and the number
// of entries in the period and group that it is about, if the query has left that plain.
func (r *request) read(name string, args ...string) (reply redcon.RESP, total *int64, err error) {
	commands := [][]string{{"LB.INFO", r.board}, slices.Concat([]string{name, r.board}, args, r.given("period", "number", "group"))}
	if r.query.Has("number") || r.query.Has("group") {
		commands = append(commands, append([]string{"LB.PERIODS", r.board}, r.given("group")...))
	}
	replies, err := r.do(commands...)
	if err != nil {
		return reply, nil, err
	} else if web.IsNull(replies[0]) {
		return reply, nil, r.missing()
	}
	periods := replies[:1]
	if len(replies) > 2 {
		periods = web.Items(replies[2])
	}
	i, _ := strconv.Atoi(r.query.Get("period"))
	if r.query.Has("number") {
		i = slices.IndexFunc(periods, func(p redcon.RESP) bool { return p.MapGet("number").String() == r.query.Get("number") })
	}
	if 0 <= i && i < len(periods) {
		total = new(periods[i].MapGet("total").Int())
	}
	return replies[1], total, nil
}

// about is like read, for a command on the board as a whole.
func (r *request) about(name string, args ...string) (redcon.RESP, error) {
	replies, err := r.do([]string{"EXISTS", r.board}, append([]string{name, r.board}, args...))
	if err != nil {
		return redcon.RESP{}, err
	} else if replies[0].Int() == 0 {
		return redcon.RESP{}, r.missing()
	}
	return replies[1], nil
}

func periods(r *request) error {
	reply, err := r.about("LB.PERIODS", r.given("group")...)
	if err != nil {
		return err
	}
	return respond(r, http.StatusOK, map[string][]record{"periods": records(reply)})
}

func banned(r *request) error {
	reply, err := r.about("LB.BANNED")
	if err != nil {
		return err
	}
	return respond(r, http.StatusOK, map[string][]web.Bytes{"members": names(reply)})
}

func search(r *request) error {
	return r.respondWithEntries(r.read("LB.SEARCH", r.query.Get("text"), r.option("count", "10")))
}

func inspect(r *request) error {
	info, err := r.about("LB.INFO")
	if err != nil {
		return err
	}
	return respond(r, http.StatusOK, described(r.board, info))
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

func (r *request) respondWithEntries(reply redcon.RESP, total *int64, err error) error {
	if err != nil {
		return err
	}
	return respond(r, http.StatusOK, standings{records(reply), total})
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
func (r *request) readMember(name string, args ...string) (reply redcon.RESP, total *int64, err error) {
	member, err := r.members(1)
	if err == nil {
		reply, total, err = r.read(name, append(member[:1:1], args...)...)
	}
	if err == nil && reply.Count <= 0 {
		err = notFound(fmt.Sprintf("%q is not on the board", member[0]))
	}
	return reply, total, err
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
