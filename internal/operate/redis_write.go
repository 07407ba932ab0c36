package operate

import (
	"context"
	"errors"
	"strconv"
)

var errTooLarge = errors.New("a value is larger than --max-request-bytes")

// commands returns what writes the key's present piece under the given name.
func (k *sourceKey) commands(name string, maxBytes int) (commands [][]string, size int, err error) {
	used := 0
	for i, item := range k.piece {
		n := 0
		for _, word := range item {
			n += len(word) + 1
		}
		if len(k.add)+len(name)+n-len(item) > maxBytes {
			return nil, 0, errTooLarge
		}
		if i == 0 || k.stream || used+n > min(pieceBytes, maxBytes/2) {
			commands, used = append(commands, []string{k.add, name}), 0
		}
		commands[len(commands)-1] = append(commands[len(commands)-1], item...)
		used, size = used+n, size+len(name)+n
	}
	return commands, size, nil
}

// finishStream makes sure that the draft exists, if only without entries, and has the last ID.
func (m *migration) finishStream(ctx context.Context, k sourceKey, draft string) error {
	var commands [][]string
	if err := m.readStream(ctx, &k); err != nil {
		return err
	}
	if m.target.Exists(ctx, draft).Val() == 0 {
		commands = append(commands, []string{"XADD", draft, "MAXLEN", "0", "0-1", "", ""})
	}
	if k.lastID != "" {
		commands = append(commands, []string{"XSETID", draft, k.lastID})
	}
	return m.target.send(ctx, commands)
}

func (k *sourceKey) expiry(name string) []string {
	if k.deadline == 0 {
		return []string{"PERSIST", name}
	}
	return []string{"PEXPIREAT", name, strconv.FormatInt(k.deadline, 10)}
}

// write copies a page of keys. Each appears whole or not at all: a small one in
// a transaction, and a large one by way of a draft.
func (m *migration) write(ctx context.Context, page []sourceKey) error {
	var small [][]string
	for _, k := range page {
		commands, size, err := k.commands(k.name, m.maxBytes)
		if err == nil && k.cursor == lastPiece && !k.stream && size < min(pieceBytes, m.maxBytes/4) {
			small = append(append(append(small, []string{"MULTI"}, []string{"DEL", k.name}), commands...), k.expiry(k.name), []string{"EXEC"})
			continue
		}
		if err == nil {
			err = m.writeLarge(ctx, k)
		}
		if errors.Is(err, errTooLarge) {
			m.skip(k.name, err.Error())
		} else if err != nil {
			return err
		}
	}
	// Some transactions may commit though others fail, as when the cluster runs out of memory.
	results, _ := m.target.pipelineOf(ctx, small).Exec(ctx) // each result has its own error
	for _, result := range results {
		if result.Name() == "exec" && errorOf(result) == nil {
			m.copied++
		}
	}
	return errorOf(results...)
}

var errVanished = errors.New("it expired or was deleted during the import")

func (m *migration) writeLarge(ctx context.Context, k sourceKey) error {
	err := m.target.build(ctx, k.name, func(draft string) error {
		for {
			commands, _, err := k.commands(draft, m.maxBytes)
			if err == nil {
				err = m.target.send(ctx, commands)
			}
			if err != nil {
				return err
			}
			if k.cursor == lastPiece {
				break
			}
			if err := k.take(&k, m.source.Do(ctx, k.fetch(k.name, k.cursor)...)); err != nil {
				return err
			}
		}
		if k.stream {
			if err := m.finishStream(ctx, k, draft); err != nil {
				return err
			}
		}
		if err := m.target.send(ctx, [][]string{k.expiry(draft)}); err != nil {
			return err
		}
		// A scan of a key that has gone ends early, and says nothing.
		theirs, ours := m.source.Exists(ctx, k.name), m.target.Exists(ctx, draft)
		if err := errors.Join(theirs.Err(), ours.Err()); err != nil || theirs.Val()+ours.Val() == 2 {
			return err
		}
		return errVanished
	}, func(draft string) error { return m.target.Rename(ctx, draft, k.name).Err() })
	if errors.Is(err, errVanished) {
		m.skip(k.name, err.Error())
		return nil
	} else if err == nil {
		m.copied++
	}
	return err
}
