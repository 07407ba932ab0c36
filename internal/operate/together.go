package operate

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/internal/placement"
)

// rules returns those of placement, as the first shard has them, or the one with a slot. A cluster in which some shard is below their level has none.
func (c *Client) rules(ctx context.Context, shards []cluster.Overview, slot ...string) (*placement.Rules, error) {
	if slices.ContainsFunc(shards, func(s cluster.Overview) bool { return s.Node != "" && levelOf(s) < placement.Level }) {
		return nil, nil //nolint:nilnil // which has no rules
	}
	rules, err := query[placement.Rules](ctx, c, append([]string{"RULES"}, slot...)...)
	return &rules, err
}

// placement returns the shards, and the rules as that of the node has them.
func (c *Client) placement(ctx context.Context) ([]cluster.Overview, *placement.Rules, error) {
	o, err := query[cluster.Overview](ctx, c, "STATUS")
	if err != nil {
		return nil, nil, err
	}
	shards := shardsIn(o)
	rules, err := c.rules(ctx, shards, strconv.Itoa(o.Slots.First))
	return shards, rules, err
}

// Together changes the rule of one database, and lists all rules. With no edit, it only lists them.
func (c *Client) Together(ctx context.Context, edit *placement.Edit) error {
	if edit != nil {
		if _, err := c.zraft(ctx, append([]string{"TOGETHER"}, edit.Words()...)...); err != nil {
			return err
		}
	}
	_, rules, err := c.placement(ctx)
	if err != nil {
		return err
	} else if rules.Stamp() == 0 {
		say("No database is kept together. Every key has the slot of its hash.")
		return nil
	}
	rows := [][]string{{"DATABASE", "SLOT", "EXCEPT", "BECAUSE OF"}}
	for rule := range rules.All() {
		cause := cmp.Or(rule.Cause, "an operator")
		if len(rule.Overruled) > 0 {
			cause += fmt.Sprint(", which ended the exceptions ", quoted(rule.Overruled))
		}
		rows = append(rows, []string{strconv.Itoa(rule.DB), strconv.Itoa(rule.Slot), cmp.Or(quoted(rule.Except), "-"), cause})
	}
	return printTable(rows)
}

func quoted(prefixes []string) string {
	return strings.Trim(fmt.Sprintf("%q", prefixes), "[]")
}
