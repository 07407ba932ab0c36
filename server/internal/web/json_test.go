package web

import (
	"encoding/json"
	"strings"
	"testing"
)

func FuzzBytesSurviveJSON(f *testing.F) {
	for _, seed := range []string{"", "plain", "\xff\x00", "\uFFFD", `\ud800`, "😀"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var back Bytes
		data, _ := json.Marshal(Bytes(text))
		if CheckJSON(data) != nil || json.Unmarshal(data, &back) != nil || string(back) != text {
			t.Errorf("%q comes back from %s as %q", text, data, back)
		}
		// Whatever passes the check decodes without a character being made up.
		if quoted := []byte(`"` + text + `"`); CheckJSON(quoted) == nil && json.Unmarshal(quoted, &back) == nil &&
			strings.Contains(string(back), "\uFFFD") && !strings.Contains(strings.ToLower(text), `\ufffd`) && !strings.Contains(text, "\uFFFD") {
			t.Errorf("%s decodes to %q", quoted, back)
		}
	})
}

func TestCheckJSON(t *testing.T) {
	for text, good := range map[string]bool{
		`"\ud83d\ude00"`: true, `"\\ud83d"`: true, `"\ud83d"`: false, `"\ude00\ud83d"`: false, "\"\xff\"": false, `{"a":`: false,
		`"` + strings.Repeat("[", 99) + `"`: true, strings.Repeat("[", 33) + strings.Repeat("]", 33): false,
	} {
		if err := CheckJSON([]byte(text)); (err == nil) != good {
			t.Errorf("%s: %v", text, err)
		}
	}
}
