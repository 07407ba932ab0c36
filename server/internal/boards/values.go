package boards

import (
	"encoding/json"
	"fmt"

	"github.com/tidwall/redcon"

	"github.com/zraft/zraft/server/internal/web"
)

// A record is a map reply, as a JSON object with the same fields in the same order.
type record redcon.RESP

// floatFields are those that RESP2 gives as strings though they are numbers.
var floatFields = map[string]bool{"score": true, "subscore": true, "previous_score": true, "percentile": true, "from": true, "to": true}

func (r record) MarshalJSON() ([]byte, error) {
	if web.IsNull(redcon.RESP(r)) {
		return []byte("null"), nil
	}
	object := []byte("{")
	for items := web.Items(redcon.RESP(r)); len(items) >= 2; items = items[2:] {
		name, value := items[0].String(), items[1]
		if len(object) > 1 {
			object = append(object, ',')
		}
		object = fmt.Appendf(object, "%q:", name)
		switch infinite := value.String() == "inf" || value.String() == "-inf"; {
		case web.IsNull(value):
			object = append(object, "null"...)
		case value.Type == redcon.Integer, floatFields[name] && !infinite:
			object = append(object, value.Data...)
		case value.Type == redcon.Array:
			text, _ := json.Marshal(names(value)) // which cannot fail
			object = append(object, text...)
		default:
			text, err := web.Bytes(value.Data).MarshalJSON()
			if err != nil {
				return nil, err
			}
			object = append(object, text...)
		}
	}
	return append(object, '}'), nil
}

func names(reply redcon.RESP) []web.Bytes {
	all := []web.Bytes{}
	for _, item := range web.Items(reply) {
		all = append(all, web.Bytes(item.Data))
	}
	return all
}

func records(reply redcon.RESP) []record {
	all := []record{}
	for _, item := range web.Items(reply) {
		all = append(all, record(item))
	}
	return all
}

// described returns the reply to LB.INFO with the board's name added.
func described(name string, info redcon.RESP) record {
	raw := redcon.AppendBulkString(redcon.AppendBulkString(redcon.AppendArray(nil, info.Count+2), "name"), name)
	_, reply := redcon.ReadNextRESP(append(raw, info.Data...))
	return record(reply)
}

// standings are the body of every list of entries.
type standings struct {
	Entries []record `json:"entries"`
	Total   *int64   `json:"total,omitempty"` // in the period and group
}
