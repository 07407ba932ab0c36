package scorefile

import (
	"bytes"
	"encoding/csv"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"
)

func read(file string, o Options) string {
	entries, _, err := Read([]byte(file), o)
	if err != nil {
		return "error: " + err.Error()
	}
	var pairs []string
	for _, e := range entries {
		pairs = append(pairs, fmt.Sprintf("%s=%v", e.Member, e.Score))
	}
	return strings.Join(pairs, " ")
}

func utf16(text string, order unicode.Endianness, mark unicode.BOMPolicy) string {
	encoded, _ := unicode.UTF16(order, mark).NewEncoder().String(text)
	return encoded
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	for _, file := range []string{
		"Zoë,1234.5\nbob,-7",
		"\uFEFFmember,score\r\nZoë,1234.5\r\n\r\n,\r\nbob,-7,\r\n",
		"member,score\rZoë,1234.5\rbob,-7\r",
		"Spring cup,,\n\nRank,Player,Points\n1,Zoë,\"1,234.50\"\n2,bob,−7\n",
		"Results\nZoë,1234.5\nbob,-7\n",
		"Spieler;Punkte\nZo\xeb;1.234,5\nbob;-7\n",
		"Zoë;1234,5\nbob;-7,0\n",
		"sep=|\nZoë|1 234,5\nbob|-7\n",
		"1234.5, Zoë\n-7, \"bob\"\n",
		",score,name\n,1.2345e3,Zoë\n,score,name\n,-7,bob\n",
		utf16("name\tscore\r\nZoë\t1234,5\r\nbob\t-7\r\n", unicode.LittleEndian, unicode.UseBOM),
		utf16("Zoë,1234.5\nbob,-7\n", unicode.BigEndian, unicode.IgnoreBOM),
	} {
		if got := read(file, Options{}); got != "Zoë=1234.5 bob=-7" {
			t.Errorf("%q gives %s", file, got)
		}
	}
}

func TestTimesAndIDs(t *testing.T) {
	for file, want := range map[string]string{
		"driver,time\nada,1:23.456\nbob,1:24.001":             "ada=83.456 bob=84.001",
		"ada,1:03.456\nbob,59.9":                              "ada=63.456 bob=59.9",
		"Pos;Driver;Time\n1;ada;2:00:01,5":                    "ada=7201.5",
		"driver,seconds\nada,61":                              "ada=61",
		"PlayFabId,DisplayName,StatValue\nA1,ada,5\nB2,ada,7": "A1=5 B2=7",
		"user_id,username,score\n7,ada,5":                     "7=5",
		"id,name,score,timestamp\n1,ada,5,99\n2,bob,7,99":     "ada=5 bob=7",
		"1500,76561198000000001\n900,76561198000000000":       "76561198000000001=1500 76561198000000000=900",
	} {
		if got := read(file, Options{}); got != want {
			t.Errorf("%q gives %s, want %s", file, got, want)
		}
	}
}

func TestWhatIsBadOrAmbiguousIsNamed(t *testing.T) {
	for _, tt := range []struct {
		file, problem string
		remedy        Options
		want          string
	}{
		{"Rank,Player\n1,ada\n2,bob", "no score column", Options{ScoreColumn: "rank"}, "ada=1 bob=2"},
		{"a\t12.500\nb\t900", "--decimal", Options{Decimal: ","}, "a=12500 b=900"},
		{"a,1\na,1.5", `"a" is also on line 1`, Options{Repeats: true}, "a=1 a=1.5"},
		{file: "name,score\na,76561198000000001", problem: "would be rounded"},
		{file: "ada,1:73.4\nbob,59.9", problem: "has no score that can be read"},
		{file: "", problem: "no line has both"},
		{file: "PK\x03\x04", problem: "save it as CSV"},
		{file: "a,1\nb,nan\n\n,3\nd,\ne,0x10", problem: "line 2: the score \"nan\" is not a number\nline 4: the member is missing\nline 5: the score is missing\nline 6"},
		{file: "player1,oops\nplayer2,5", problem: "line 1:"},
		{file: "member,score\na,oops\nb,5", problem: "line 2: the score"},
		{file: "a,1\nb,2,5", problem: "line 2: there are 3 cells"},
		{file: "a,1\n\"b,2\nc,3", problem: "line 2: a quoted cell"},
		{file: "a,1\nb,2\na,3", problem: `line 3: "a" is also on line 1`},
		{file: "a,1\nb,2\nTotal,3", problem: `line 3: "Total" is the sum`},
		{"ada,\nb,2", `line 1: "ada" has no score`, Options{Header: true}, "b=2"},
		{"a;1.234\nb;7", `line 1: the score "1.234" could be 1.234 or 1234`, Options{Decimal: ","}, "a=1234 b=7"},
		{"a\t1,234", "--decimal", Options{Decimal: ","}, "a=1.234"},
		{"wer,was\na,1", "line 1: \"wer,was\" has no score", Options{Header: true}, "a=1"},
		{"1,a,10\n2,b,20", "line 1: there are 3 columns", Options{MemberColumn: "2", ScoreColumn: "3"}, "a=10 b=20"},
		{"name,day score,week score\na,1,2", "--score-column", Options{ScoreColumn: "Week Score"}, "a=2"},
		{"a,1\n\xc8\xe2\xe0\xed,2", "line 2: the file is not UTF-8", Options{Encoding: "cp1251"}, "a=1 Иван=2"},
		{"Micha\xb3,2", "--encoding", Options{Encoding: "windows-1250"}, "Michał=2"},
		{file: "Zoë,1\nZo\xe9,2", problem: "line 1: the file is not UTF-8"},
	} {
		if got := read(tt.file, Options{}); !strings.HasPrefix(got, "error: ") || !strings.Contains(got, tt.problem) {
			t.Errorf("%q gives %s, want %s", tt.file, got, tt.problem)
		}
		if got := read(tt.file, tt.remedy); tt.want != "" && got != tt.want {
			t.Errorf("%q with %+v gives %s, want %s", tt.file, tt.remedy, got, tt.want)
		}
	}
}

func TestWhatIsWrittenReadsBackAndRunsNothing(t *testing.T) {
	text := rapid.OneOf(
		rapid.StringOfN(rapid.RuneFrom([]rune("=+-@'\"\t\r\n ,;|.1aé\uFEFF\uFFFD\x00")), 0, 6, -1), rapid.String(),
		rapid.Map(rapid.SliceOf(rapid.Byte()), func(b []byte) string { return string(b) }), rapid.SampledFrom([]string{"", "member", "sep=;"}))
	score := rapid.OneOf(rapid.Float64(), rapid.SampledFrom([]float64{math.Inf(1), math.Inf(-1), 1.234, 0}))
	entry := rapid.Custom(func(t *rapid.T) Entry {
		return Entry{Member: text.Draw(t, "member"), Score: score.Draw(t, "score"), Meta: text.Draw(t, "meta")}
	})
	rapid.Check(t, func(t *rapid.T) {
		entries := rapid.SliceOfDistinct(entry, func(e Entry) string { return e.Member }).Draw(t, "entries")
		var file bytes.Buffer
		if err := Write(&file, entries); err != nil {
			t.Fatal(err)
		}
		got, _, err := Read(file.Bytes(), Options{})
		if err != nil || !slices.EqualFunc(got, entries, func(a, b Entry) bool { a.Line = 0; return a == b }) {
			t.Fatalf("%q reads back as %v, %v", &file, got, err)
		}
		table, _ := csv.NewReader(&file).ReadAll()
		for _, cell := range slices.Concat(table...) {
			if cell = strings.TrimSpace(cell); cell != "" && strings.ContainsAny(cell[:1], "=+-@") && !isNumber(cell) {
				t.Fatalf("%q is a formula", cell)
			}
		}
	})
}

func FuzzRead(f *testing.F) {
	f.Add([]byte("Title\nname;score\na;1,5\n"))
	f.Fuzz(func(t *testing.T, file []byte) {
		entries, _, _ := Read(file, Options{})
		if slices.ContainsFunc(entries, func(e Entry) bool { return math.IsNaN(e.Score) || e.Line < 1 }) {
			t.Errorf("got %v", entries)
		}
	})
}
