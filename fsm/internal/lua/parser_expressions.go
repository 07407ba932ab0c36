package lua

// priorities are how tightly each binary operator holds its left and right operands.
var priorities = map[string][2]int{
	"or": {1, 1}, "and": {2, 2},
	"<": {3, 3}, ">": {3, 3}, "<=": {3, 3}, ">=": {3, 3}, "~=": {3, 3}, "==": {3, 3},
	"..": {5, 4}, "+": {6, 6}, "-": {6, 6}, "*": {7, 7}, "/": {7, 7}, "%": {7, 7}, "^": {10, 9},
}

const unaryPriority = 8

var literals = map[string]Value{"nil": Nil, "true": Bool(true), "false": Bool(false)}

func (p *parser) expressions() []expr {
	list := []expr{p.expression()}
	for p.take(",") {
		list = append(list, p.expression())
	}
	return list
}

func (p *parser) expression() expr { return p.above(0) }

// above parses an expression whose operators hold more tightly than priority.
func (p *parser) above(priority int) (e expr) {
	defer p.descend()()
	if op := p.token.kind; p.take("not") || p.take("-") || p.take("#") {
		e = unaryExpr{op, p.above(unaryPriority), p.here()}
		p.events++
	} else {
		e = p.simple()
	}
	for op := p.token.kind; priorities[op][0] > priority; op = p.token.kind {
		p.advance()
		p.deepen()
		e = binaryExpr{op, e, p.above(priorities[op][1]), p.here()}
		p.events += 1 + arithmetics[op].fuel
	}
	return e
}

func (p *parser) simple() expr {
	tok, line := p.token, p.line
	p.events++
	if v, ok := literals[tok.kind]; ok {
		p.advance()
		return constantExpr{v}
	}
	switch {
	case p.take(numberToken), p.take(stringToken):
		return constantExpr{tok.value}
	case tok.kind == "...":
		if !p.scope.variadic {
			p.syntaxError("cannot use '...' outside a vararg function")
		}
		p.advance()
		p.scope.arg = nil
		return varargExpr{}
	case tok.kind == "{":
		return p.table()
	case p.take("function"):
		return p.function(line, false)
	}
	return p.suffixed()
}

func (p *parser) primary() expr {
	switch line := p.line; {
	case p.token.kind == nameToken:
		return p.variable()
	case p.take("("):
		e := parenExpr{p.expression()}
		p.close(")", "(", line)
		return e
	}
	p.syntaxError("unexpected symbol")
	return nil
}

func (p *parser) suffixed() expr {
	outer := p.enclose()
	for e := p.primary(); ; p.deepen() {
		p.events++
		switch kind := p.token.kind; {
		case p.take("."):
			e = indexExpr{e, constantExpr{String(p.name())}, p.here()}
		case p.take("["):
			key := p.expression()
			p.expect("]")
			e = indexExpr{e, key, p.here()}
		case p.take(":"):
			e = p.call(e, &site{name: p.name(), method: true})
		case kind == "(", kind == "{", kind == stringToken:
			_, name := nameOf(e)
			e = p.call(e, &site{name: name})
		default:
			p.reach = max(p.reach, outer)
			return e
		}
	}
}

func (p *parser) call(function expr, at *site) *callExpr {
	e := &callExpr{function: function, site: at}
	switch at.line = p.line; p.token.kind {
	case "(":
		if at.line != p.lastLine {
			p.syntaxError("ambiguous syntax (function call x new statement)")
		}
		if p.advance(); p.token.kind != ")" {
			e.args = p.expressions()
		}
		p.close(")", "(", at.line)
	case "{", stringToken:
		e.args = []expr{p.simple()}
	default:
		p.syntaxError("function arguments expected")
	}
	return e
}

func (p *parser) table() expr {
	e := tableExpr{site: &site{line: p.line}}
	p.expect("{")
	for more := true; more && p.token.kind != "}"; more = p.take(",") || p.take(";") {
		var key expr
		if p.token.kind == nameToken && p.peek() == "=" {
			key = constantExpr{String(p.name())}
		} else if p.take("[") {
			key = p.expression()
			p.expect("]")
		}
		if key != nil {
			p.expect("=")
		}
		e.keys, e.values = append(e.keys, key), append(e.values, p.expression())
	}
	p.close("}", "{", e.line)
	return e
}
