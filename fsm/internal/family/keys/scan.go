package keys

import (
	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/internal/command"
)

func keysCost(c *handler.Call) handler.Cost { return handler.Cost{Steps: c.Len(c.DB)} }

func scanCost(c *handler.Call) handler.Cost {
	options, _ := c.ParseScanOptions(c.Args[1:])
	return handler.Cost{Steps: handler.Clamp(int64(options.Count), c.Len(c.DB))}
}

func emitKeys(c *handler.Call, names []string) {
	c.Out.Array(len(names))
	for _, name := range names {
		if c.Out.Stopped() {
			return
		}
		c.Out.String(name)
	}
}

func keys(c *handler.Call) error {
	if err := c.Exert(c.Unfreed()); err != nil {
		return err
	}
	pattern := c.Pattern(c.Args[0])
	var names []string
	for o := range c.From(0) {
		if pattern.Match([]byte(o.Key())) && c.Alive(o) {
			names = append(names, o.Key())
		}
	}
	if err := c.Matched(pattern); err != nil {
		return err
	}
	emitKeys(c, names)
	return nil
}

func randomkey(c *handler.Call) error {
	for _, cursor := range []uint32{c.Random().Uint32(), 0} {
		for o := range c.From(cursor) {
			if c.Alive(o) {
				c.Out.String(o.Key())
				return nil
			}
			if err := c.Exert(1); err != nil {
				return err
			}
		}
	}
	c.Out.Null()
	return nil
}

func scan(c *handler.Call) error {
	cursor, err := handler.ParseCursor(c.Args[0])
	if err != nil {
		return err
	}
	options, err := c.ParseScanOptions(c.Args[1:])
	if err != nil {
		return err
	}
	if err := c.Exert(min(options.Count, c.Unfreed())); err != nil {
		return err
	}
	objects, cursor := c.Page(cursor, options.Count)
	var names []string
	for _, o := range objects {
		wanted := options.TypeName == nil || command.Is(options.TypeName, o.Type().Name)
		if wanted && options.Pattern.Match([]byte(o.Key())) && c.Alive(o) {
			names = append(names, o.Key())
		}
	}
	if err := c.Matched(options.Pattern); err != nil {
		return err
	}
	c.EmitCursor(cursor)
	emitKeys(c, names)
	return nil
}
