package main

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/zraft/zraft/cmd/zraft/internal/credentials"
	"github.com/zraft/zraft/internal/backupstore"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/operate"
	"github.com/zraft/zraft/internal/placement"
	"github.com/zraft/zraft/internal/scorefile"
)

// connection is the flags that every operator command has.
type connection struct {
	Addr                 address `default:"127.0.0.1:6379" help:"The RESP address of any node."`
	Password             string  `placeholder:"TEXT" help:"Its password. Prefer the variable or a file, which ps does not show."`
	PasswordFile         string  `placeholder:"FILE" help:"A file that holds it."`
	PreviousPasswordFile string  `placeholder:"FILE" help:"A file with a password to try if the node refuses that one."`
	TLS                  bool    `name:"tls" help:"Connect with TLS."`
	TLSCA                string  `name:"tls-ca" placeholder:"FILE" help:"Trust this authority instead of the system's. Implies --tls."`
	TLSServerName        string  `name:"tls-server-name" placeholder:"NAME" help:"The name in the node's certificate, if not that in --addr, or several with commas. Implies --tls."`
}

func (f *connection) with(ctx context.Context, db int, use func(*operate.Client) error) (err error) {
	if db < 0 || db >= command.Databases {
		return fmt.Errorf("--db must be between 0 and %d", command.Databases-1)
	}
	o := operate.Options{Addr: string(f.Addr), DB: db}
	if o.Password, err = secret("--password", f.Password, f.PasswordFile); err != nil {
		return err
	}
	if o.PreviousPassword, err = optional(secret("--previous-password", "", f.PreviousPasswordFile)); err != nil {
		return err
	}
	if f.TLS || f.TLSCA != "" || f.TLSServerName != "" {
		if o.TLS, err = (credentials.Files{CA: f.TLSCA}).Load(); err != nil {
			return fmt.Errorf("--tls-ca: %w", err)
		}
		credentials.AcceptNames(o.TLS, strings.Split(f.TLSServerName, ","))
	}
	client, err := operate.Connect(ctx, o)
	if err != nil {
		return err
	}
	defer client.Close()
	return use(client)
}

type statusCommand struct {
	Node connection `embed:"" group:"Connection"`
	JSON bool       `name:"json" help:"Print JSON."`
}

func (c *statusCommand) Run(ctx context.Context) error {
	return c.Node.with(ctx, 0, func(node *operate.Client) error { return node.Status(ctx, c.JSON) })
}

type memberCommands struct {
	Remove removeCommand `cmd:"" help:"Remove a member, unless that would cost the majority."`
}

type removeCommand struct {
	Node   connection `embed:"" group:"Connection"`
	Member string     `arg:"" help:"Its ID or raft address, as status shows them, or its number in 'zraft dev'."`
}

func (c *removeCommand) Run(ctx context.Context) error {
	return c.Node.with(ctx, 0, func(node *operate.Client) error { return node.Remove(ctx, c.Member) })
}

type transferCommand struct {
	Node   connection `embed:"" group:"Connection"`
	Member string     `arg:"" optional:"" help:"The ID or raft address of the next leader, or its number in 'zraft dev'. By default, any other voter."`
}

func (c *transferCommand) Run(ctx context.Context) error {
	return c.Node.with(ctx, 0, func(node *operate.Client) error { return node.Transfer(ctx, c.Member) })
}

type snapshotCommand struct {
	Node connection `embed:"" group:"Connection"`
}

func (c *snapshotCommand) Run(ctx context.Context) error {
	return c.Node.with(ctx, 0, func(node *operate.Client) error { return node.Snapshot(ctx) })
}

type verifyCommand struct {
	Node connection `embed:"" group:"Connection"`
}

func (c *verifyCommand) Run(ctx context.Context) error {
	return c.Node.with(ctx, 0, func(node *operate.Client) error { return node.Verify(ctx) })
}

type togetherCommand struct {
	Node   connection `embed:"" group:"Connection"`
	DB     *int       `env:"-" name:"db" placeholder:"N" help:"The database to keep on one shard. Without this, the rules are only listed."`
	Except []string   `env:"-" sep:"none" placeholder:"PREFIX" help:"Let the keys that begin with this spread over the shards. It can be repeated, and replaces earlier exceptions."`
	With   *int       `env:"-" placeholder:"N" help:"Share the slot of this other database, so that one command can use both."`
	Off    bool       `env:"-" help:"Let all its keys spread again."`
}

func (c *togetherCommand) Run(ctx context.Context) error {
	var edit *placement.Edit
	if c.DB != nil {
		edit = &placement.Edit{DB: *c.DB, Off: c.Off, Except: c.Except, With: c.With}
		if err := edit.Check(); err != nil {
			return err
		}
	} else if c.Off || c.With != nil || len(c.Except) > 0 {
		return errors.New("--except, --with and --off need --db")
	}
	return c.Node.with(ctx, 0, func(node *operate.Client) error { return node.Together(ctx, edit) })
}

// s3Flags are those of the commands that can use S3. The rest is in Amazon's own variables.
type s3Flags struct {
	Addressing backupstore.Addressing `name:"s3-addressing" enum:"auto,path,virtual" default:"auto" placeholder:"STYLE" help:"Where requests to S3 name the bucket: in the path, in a virtual host, or as the endpoint suggests (${default})."`
}

type backupCommand struct {
	Node connection `embed:"" group:"Connection"`
	File string     `arg:"" help:"Where to write. In a directory or under s3://BUCKET/PREFIX the file is named by the time, and - is standard output."`
	Keep uint16     `placeholder:"N" help:"There, delete all but the newest N files so named, and the newest N that hold keys."`
	S3   s3Flags    `embed:""`
}

func (c *backupCommand) Run(ctx context.Context) error {
	to := operate.Location{Path: c.File, Addressing: c.S3.Addressing}
	return c.Node.with(ctx, 0, func(node *operate.Client) error { return node.Backup(ctx, to, int(c.Keep)) })
}

type restoreCommand struct {
	Node  connection `embed:"" group:"Connection"`
	File  string     `arg:"" help:"The backup, or - for standard input. A directory or s3://BUCKET/PREFIX means the newest there."`
	Force bool       `help:"Replace the data of a cluster that holds some. With --key, replace the keys that exist."`
	Shard *int       `env:"-" placeholder:"SLOT" help:"Restore only the shard that has this slot, and leave the others as they are."`
	Key   []string   `env:"-" sep:"none" placeholder:"PATTERN" help:"Bring back only the keys that match, as for KEYS, and leave all others as they are. It can be repeated."`
	DB    *int       `env:"-" name:"db" placeholder:"N" help:"With --key, look only in this database."`
	S3    s3Flags    `embed:""`

	Together []placement.Edit `env:"-" sep:"none" placeholder:"RULE" help:"Place a database's keys by this rule in place of the backup's, such as '0', '0 except board:' or '0 off'. It can be repeated."`
}

func (c *restoreCommand) Run(ctx context.Context) error {
	if c.DB != nil && len(c.Key) == 0 {
		return errors.New("--db needs --key; to bring back a whole database, give --key '*'")
	}
	from := operate.Location{Path: c.File, Addressing: c.S3.Addressing}
	o := operate.RestoreOptions{Force: c.Force, Shard: c.Shard, Patterns: c.Key, DB: c.DB, Edits: c.Together}
	return c.Node.with(ctx, 0, func(node *operate.Client) error { return node.Restore(ctx, from, o) })
}

type importCommand struct {
	Node    connection `embed:"" group:"Connection"`
	Source  string     `arg:"" help:"redis://[:PASSWORD@]HOST:PORT[/DATABASE], rediss:// for TLS, a CSV file, or - for standard input."`
	Replace bool       `help:"Replace keys that exist, or a key's members with a file's. Otherwise keys from Redis are skipped, and members are added."`

	Key          string `group:"CSV" help:"The key to load the file into."`
	Board        bool   `group:"CSV" help:"If it is missing, make it a board instead of a sorted set."`
	DB           int    `group:"CSV" name:"db" help:"Its database."`
	Encoding     string `group:"CSV" placeholder:"NAME" help:"The file's code page, such as windows-1250, if it is not Unicode."`
	Decimal      string `group:"CSV" placeholder:"MARK" help:"The decimal mark, . or a comma, if the scores leave it open."`
	DryRun       bool   `group:"CSV" help:"Check the file and say what would be imported, but write nothing."`
	Header       bool   `group:"CSV" help:"The file has a header, though its names are unknown."`
	MemberColumn string `group:"CSV" placeholder:"NAME|N" help:"The column of members."`
	ScoreColumn  string `group:"CSV" placeholder:"NAME|N" help:"The column of scores."`
}

func (c *importCommand) Run(ctx context.Context) error {
	switch fromRedis := strings.Contains(c.Source, "://"); {
	case fromRedis && (c.Key != "" || c.DB != 0 || c.DryRun):
		return errors.New("--key, --db and --dry-run are for CSV files; keys from Redis keep their names and databases")
	case fromRedis:
		return c.Node.with(ctx, 0, func(node *operate.Client) error { return node.ImportRedis(ctx, c.Source, c.Replace) })
	case c.Key == "":
		return errors.New("a CSV file needs --key; to copy from Redis, give a URL such as redis://HOST:PORT")
	case c.Decimal != "" && c.Decimal != "." && c.Decimal != ",":
		return errors.New(`--decimal must be "." or ","`)
	}
	o := scorefile.Options{Encoding: c.Encoding, Decimal: c.Decimal, Header: c.Header, MemberColumn: c.MemberColumn, ScoreColumn: c.ScoreColumn}
	to := operate.Destination{Key: c.Key, Board: c.Board, Replace: c.Replace, DryRun: c.DryRun}
	return c.Node.with(ctx, c.DB, func(node *operate.Client) error { return node.ImportCSV(ctx, c.Source, to, o) })
}

type exportCommand struct {
	Node connection `embed:"" group:"Connection"`
	File string     `arg:"" optional:"" default:"-" help:"Where to write. By default, standard output."`
	Key  string     `required:"" help:"The key to export."`
	DB   int        `name:"db" help:"Its database."`

	Period string `xor:"period" placeholder:"N" help:"Of a board, the period so many before the current one."`
	Number string `xor:"period" placeholder:"N" help:"Of a board, the period with this number, as LB.PERIODS lists it."`
	Group  string `placeholder:"NAME" help:"Of a board, only this group."`
}

func (c *exportCommand) Run(ctx context.Context) error {
	var scope []string
	for option, value := range map[string]string{"PERIOD": c.Period, "NUMBER": c.Number, "GROUP": c.Group} {
		if value != "" {
			scope = append(scope, option, value)
		}
	}
	return c.Node.with(ctx, c.DB, func(node *operate.Client) error { return node.Export(ctx, c.Key, c.File, scope) })
}
