package lua

import (
	"fmt"
	"slices"
	"strings"
)

// The first three are Lua's own limits.
const (
	maxLevels   = 200
	maxLocals   = 200
	maxUpvalues = 60
	maxChain    = 2000 // of operators and suffixes that nest to the left
)

// A Chunk is a compiled program. Any number of runs may use it at once.
type Chunk struct {
	name, short string
	main        *proto

	Tokens int // in its source
	// Work is what compiling it took, in units of about one token.
	Work int
}

// Compile compiles source. Name is as for loadstring. The error is a SyntaxError, or
// ErrMemory if it has more than so many tokens.
func Compile(source, name string, maxTokens int) (chunk *Chunk, err error) {
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case SyntaxError:
			chunk, err = nil, cause
		case halt:
			chunk, err = nil, cause.cause
		default:
			panic(cause)
		}
	}()
	chunk = &Chunk{name: name, short: shorten(name)}
	p := &parser{lexer: lexer{chunk: chunk, source: source, line: 1, left: maxTokens}}
	p.scope = &scope{functionExpr: &functionExpr{chunk: chunk, variadic: true}}
	p.advance()
	p.scope.body = p.block()
	p.expect(endToken)
	const bytesPerToken, toilPerToken = 32, 64 // which take as long as one
	chunk.main, chunk.Tokens = p.scope.proto(), maxTokens-p.left
	chunk.Work = chunk.Tokens + len(source)/bytesPerToken + p.work/toilPerToken
	return chunk, nil
}

// Function returns the chunk as a function.
func (c *Chunk) Function() Value { return Of(&Function{proto: c.main}) }

// shorten gives a chunk's name as messages have it.
func shorten(name string) string {
	const most = 43
	if name != "" && (name[0] == '=' || name[0] == '@') {
		return name[1:min(len(name), 60)]
	}
	if end := min(strings.IndexAny(name+"\n", "\r\n"), most); end < len(name) {
		name = name[:end] + "..."
	}
	return `[string "` + name + `"]`
}

type parser struct {
	lexer
	token, ahead token
	lastLine     int
	scope        *scope
	nesting      int // levels of syntax
	reach        int // the depth of the current subtree's deepest node
	events       int // so far, outside inner blocks
}

// A scope is a function that is being parsed.
type scope struct {
	*functionExpr
	outer   *scope
	line    int
	active  []*variable
	loops   int
	nesting int // at its start
}

func (p *parser) advance() {
	p.lastLine = p.token.line
	if p.token, p.ahead = p.ahead, (token{}); p.token.kind == "" {
		p.token = p.next()
	}
}

func (p *parser) peek() string {
	if p.ahead.kind == "" {
		p.ahead = p.next()
	}
	return p.ahead.kind
}

func (p *parser) syntaxError(message string) { p.fail(message, p.token.raw) }

func (p *parser) take(kind string) bool {
	ok := p.token.kind == kind
	if ok {
		p.advance()
	}
	return ok
}

func (p *parser) expect(kind string) {
	if !p.take(kind) {
		p.syntaxError("'" + kind + "' expected")
	}
}

func (p *parser) close(kind, opener string, line int) {
	if p.token.kind != kind && line != p.line {
		p.syntaxError(fmt.Sprintf("'%s' expected (to close '%s' at line %d)", kind, opener, line))
	}
	p.expect(kind)
}

func (p *parser) name() string {
	name := p.token.raw
	p.expect(nameToken)
	return name
}

func (p *parser) here() *site { return &site{line: p.lastLine} }

// descend enters a level of syntax, until its result is called.
func (p *parser) descend() (ascend func()) {
	if p.nesting++; p.nesting > maxLevels {
		p.fail("chunk has too many syntax levels", "")
	}
	outer := p.enclose()
	p.deepen()
	return func() { p.nesting, p.reach = p.nesting-1, max(p.reach, outer) }
}

// enclose begins a subtree, and returns how deep those before it reach.
func (p *parser) enclose() (outer int) {
	outer, p.reach = p.reach, p.nesting
	return outer
}

// deepen puts a node above all of the current subtree, as each link of a chain does.
func (p *parser) deepen() {
	if p.reach++; p.reach > maxChain {
		p.fail("chunk has too many syntax levels", "")
	}
	p.scope.depth = max(p.scope.depth, p.reach-p.scope.nesting+1)
}

func (p *parser) checkLimit(s *scope, count, limit int, what string) {
	switch {
	case count <= limit:
	case s.outer == nil:
		p.fail(fmt.Sprintf("main function has more than %d %s", limit, what), "")
	default:
		p.fail(fmt.Sprintf("function at line %d has more than %d %s", s.line, limit, what), "")
	}
}

func (p *parser) declare(names ...string) (variables []*variable) {
	s := p.scope
	p.checkLimit(s, len(s.active)+len(names), maxLocals, "local variables")
	for _, name := range names {
		v := &variable{name: name, slot: len(s.active)}
		s.active, variables = append(s.active, v), append(variables, v)
	}
	s.slots = max(s.slots, len(s.active))
	return variables
}

// resolve finds a name in a scope or around it. The variable is nil for a global.
func (p *parser) resolve(s *scope, name string) capture {
	if s == nil {
		return capture{}
	}
	p.toil(len(s.active) + len(s.captures))
	for _, v := range slices.Backward(s.active) {
		if v.name == name {
			return capture{v, -1}
		}
	}
	outer := p.resolve(s.outer, name)
	if outer.variable == nil {
		return outer
	}
	outer.variable.captured = true
	i := slices.Index(s.captures, outer)
	if i < 0 {
		i, s.captures = len(s.captures), append(s.captures, outer)
		p.checkLimit(s, len(s.captures), maxUpvalues, "upvalues")
	}
	return capture{outer.variable, i}
}

func (p *parser) variable() target {
	name := p.name()
	switch found := p.resolve(p.scope, name); {
	case found.variable == nil:
		return globalExpr{name, p.here()}
	case found.upvalue < 0:
		return localExpr{found.variable}
	default:
		return upvalueExpr{name, found.upvalue}
	}
}

func (p *parser) atBlockEnd() bool {
	return slices.Contains([]string{"else", "elseif", "end", "until", endToken}, p.token.kind)
}

// statements parses a block, and leaves its variables in scope.
func (p *parser) statements() (b block) {
	defer p.descend()()
	outerEvents := p.events
	for last := false; !last && !p.atBlockEnd(); p.take(";") {
		p.events, last = 1, p.token.kind == "return" || p.token.kind == "break"
		b.stmts = append(b.stmts, p.statement())
		b.fuel = append(b.fuel, p.events)
	}
	p.events = outerEvents
	return b
}

func (p *parser) block() block {
	b, _ := p.blockWith()
	return b
}

// blockWith parses a block that begins with these variables.
func (p *parser) blockWith(names ...string) (block, []*variable) {
	active := len(p.scope.active)
	variables := p.declare(names...)
	b := p.statements()
	p.scope.active = p.scope.active[:active]
	return b, variables
}

func (p *parser) loopBody(opener string, line int, names ...string) (block, []*variable) {
	p.expect("do")
	p.scope.loops++
	body, variables := p.blockWith(names...)
	p.scope.loops--
	p.close("end", opener, line)
	return body, variables
}

func (p *parser) statement() stmt {
	switch line := p.line; {
	case p.take("if"):
		return p.ifStatement(line)
	case p.take("while"):
		s := loopStmt{condition: p.expression()}
		s.body, _ = p.loopBody("while", line)
		s.fuel = p.events
		return s
	case p.take("repeat"):
		active := len(p.scope.active)
		p.scope.loops++
		s := loopStmt{body: p.statements(), repeat: true}
		p.scope.loops--
		p.close("until", "repeat", line)
		s.condition = p.expression()
		s.fuel, p.scope.active = p.events, p.scope.active[:active]
		return s
	case p.take("do"):
		b := p.block()
		p.close("end", "do", line)
		return b
	case p.take("for"):
		return p.forStatement(line)
	case p.take("function"):
		return p.functionStatement(line)
	case p.take("local"):
		return p.localStatement(line)
	case p.take("return"):
		if p.atBlockEnd() || p.token.kind == ";" {
			return returnStmt{}
		}
		return returnStmt{p.expressions()}
	case p.take("break"):
		if p.scope.loops == 0 {
			p.syntaxError("no loop to break")
		}
		return breakStmt{}
	}
	return p.expressionStatement()
}

func (p *parser) ifStatement(line int) (s ifStmt) {
	for more := true; more; more = p.take("elseif") {
		s.conditions = append(s.conditions, p.expression())
		p.expect("then")
		s.blocks = append(s.blocks, p.block())
	}
	if p.take("else") {
		s.blocks = append(s.blocks, p.block())
	}
	p.close("end", "if", line)
	return s
}

func (p *parser) names() []string {
	names := []string{p.name()}
	for p.take(",") {
		names = append(names, p.name())
	}
	return names
}

func (p *parser) forStatement(line int) stmt {
	names := p.names()
	if len(names) == 1 && p.take("=") {
		s := numericForStmt{start: p.expression(), step: constantExpr{Int(1)}}
		p.expect(",")
		if s.limit = p.expression(); p.take(",") {
			s.step = p.expression()
		}
		s.site = p.here()
		body, variables := p.loopBody("for", line, names...)
		s.body, s.variable = body, variables[0]
		return s
	}
	if len(names) == 1 && p.token.kind != "in" {
		p.syntaxError("'=' or 'in' expected")
	}
	p.expect("in")
	s := genericForStmt{site: &site{line: p.line, name: "(for generator)"}, values: p.expressions()}
	s.body, s.variables = p.loopBody("for", line, names...)
	return s
}

func (p *parser) functionStatement(line int) stmt {
	defer p.descend()()
	name, method := p.variable(), false
	for !method && (p.token.kind == "." || p.token.kind == ":") {
		method = p.token.kind == ":"
		p.advance()
		p.deepen()
		p.events++
		name = indexExpr{name, constantExpr{String(p.name())}, &site{line: line}}
	}
	return assignStmt{[]target{name}, []expr{p.function(line, method)}}
}

func (p *parser) localStatement(line int) stmt {
	if p.take("function") {
		return localFunctionStmt{p.declare(p.name())[0], p.function(line, false)}
	}
	var s localStmt
	names := p.names()
	if p.events += len(names); p.take("=") {
		s.values = p.expressions()
	}
	s.variables = p.declare(names...)
	return s
}

func (p *parser) expressionStatement() stmt {
	var s assignStmt
	for e := p.suffixed(); ; e = p.suffixed() {
		if call, ok := e.(*callExpr); ok && s.targets == nil {
			return callStmt{call}
		}
		t, ok := e.(target)
		if !ok {
			p.syntaxError("syntax error")
		}
		if s.targets = append(s.targets, t); !p.take(",") {
			break
		}
		p.checkLimit(p.scope, len(s.targets), maxLevels, "variables in assignment")
	}
	p.expect("=")
	s.values = p.expressions()
	return s
}

func (p *parser) function(line int, method bool) *functionExpr {
	s := &scope{functionExpr: &functionExpr{chunk: p.chunk}, outer: p.scope, line: line, nesting: p.nesting}
	if p.scope = s; method {
		s.params = p.declare("self")
	}
	p.expect("(")
	for more := p.token.kind != ")"; more; more = !s.variadic && p.take(",") {
		if s.variadic = p.take("..."); s.variadic {
			s.arg = p.declare("arg")[0]
			s.arg.captured = true // so that it is boxed whether it is used or not
		} else if p.token.kind == nameToken {
			s.params = append(s.params, p.declare(p.name())...)
		} else {
			p.syntaxError("<name> or '...' expected")
		}
	}
	p.expect(")")
	arg := s.arg
	s.body = p.statements()
	if arg != nil && s.arg == nil { // it uses "...", and then arg is nil
		s.body.stmts, s.body.fuel = slices.Insert(s.body.stmts, 0, stmt(localStmt{variables: []*variable{arg}})), slices.Insert(s.body.fuel, 0, 0)
	}
	p.close("end", "function", line)
	p.scope = s.outer
	return s.functionExpr
}
