package lua

import "slices"

// A flow is how a statement ends.
type flow uint8

const (
	proceed flow = iota
	broke
	returned // with the values from Thread.returned on
	tailCall // of the function there, with the values after it
)

type statement func(*Thread) flow

func (b block) compile() statement {
	stmts, fuel := make([]statement, len(b.stmts)), b.fuel
	for i, s := range b.stmts {
		stmts[i] = s.compile()
	}
	return func(t *Thread) flow {
		for i, s := range stmts {
			t.Spend(fuel[i])
			if how := s(t); how != proceed {
				return how
			}
		}
		return proceed
	}
}

func (s localStmt) compile() statement {
	if len(s.variables) == 1 && len(s.values) == 1 {
		v, value := s.variables[0], s.values[0].compile()
		return func(t *Thread) flow {
			v.declare(t, value(t))
			return proceed
		}
	}
	variables, values := s.variables, compileList(s.values)
	return func(t *Thread) flow {
		mark := len(t.stack)
		values(t)
		t.declareAll(variables, mark)
		return proceed
	}
}

// declareAll gives variables the values from mark on, and takes those off the stack.
func (t *Thread) declareAll(variables []*variable, mark int) {
	t.resize(mark + len(variables))
	for i, v := range variables {
		v.declare(t, t.stack[mark+i])
	}
	t.stack = t.stack[:mark]
}

func (s localFunctionStmt) compile() statement {
	v, function, set := s.variable, s.function.compile(), localExpr{s.variable}.compileSet()
	return func(t *Thread) flow {
		v.declare(t, Nil)
		set.assign(t, Nil, Nil, function(t))
		return proceed
	}
}

func (s assignStmt) compile() statement {
	setters := make([]setter, len(s.targets))
	for i, target := range s.targets {
		setters[i] = target.compileSet()
	}
	if len(setters) == 1 && len(s.values) == 1 {
		set, value := setters[0], s.values[0].compile()
		return func(t *Thread) flow {
			var object, key Value
			if set.prepare != nil {
				object, key = set.prepare(t)
			}
			set.assign(t, object, key, value(t))
			return proceed
		}
	}
	values := compileList(s.values)
	return func(t *Thread) flow {
		mark := len(t.stack)
		t.resize(mark + 2*len(setters))
		for i, set := range setters {
			if set.prepare != nil {
				object, key := set.prepare(t)
				t.stack[mark+2*i], t.stack[mark+2*i+1] = object, key
			}
		}
		values(t)
		t.resize(mark + 3*len(setters))
		for i, set := range slices.Backward(setters) {
			set.assign(t, t.stack[mark+2*i], t.stack[mark+2*i+1], t.stack[mark+2*len(setters)+i])
		}
		t.stack = t.stack[:mark]
		return proceed
	}
}

func (s callStmt) compile() statement {
	call := s.call.compile()
	return func(t *Thread) flow {
		call(t)
		return proceed
	}
}

func (breakStmt) compile() statement { return func(*Thread) flow { return broke } }

func (s returnStmt) compile() statement {
	if len(s.values) == 1 {
		if call, ok := s.values[0].(*callExpr); ok {
			return compileTailCall(call)
		}
	}
	values := compileList(s.values)
	return func(t *Thread) flow {
		mark := len(t.stack)
		values(t)
		t.returned = mark
		return returned
	}
}

// compileTailCall keeps the caller's frame if the function is a builtin, whose errors name it.
func compileTailCall(call *callExpr) statement {
	start, what := call.compileStart()
	return func(t *Thread) flow {
		mark := len(t.stack)
		t.push(Nil)
		f := t.callable(start(t), mark+1, what)
		if f.proto != nil {
			t.stack[mark], t.returned = Of(f), mark
			return tailCall
		}
		t.call(Of(f), mark+1, "")
		t.returned = mark + 1
		return returned
	}
}

func (s ifStmt) compile() statement {
	conditions, blocks := compileEach(s.conditions), make([]statement, len(s.blocks))
	for i, b := range s.blocks {
		blocks[i] = b.compile()
	}
	return func(t *Thread) flow {
		for i, b := range blocks {
			if i == len(conditions) || conditions[i](t).True() {
				return b(t)
			}
		}
		return proceed
	}
}

// leaving returns how a loop ends, when its body has not just proceeded.
func leaving(how flow) flow {
	if how == broke {
		return proceed
	}
	return how
}

func (s loopStmt) compile() statement {
	condition, body, repeat, fuel := s.condition.compile(), s.body.compile(), s.repeat, s.fuel
	return func(t *Thread) flow {
		for repeat || condition(t).True() {
			t.Spend(fuel)
			if how := body(t); how != proceed {
				return leaving(how)
			}
			if repeat && condition(t).True() {
				break
			}
		}
		return proceed
	}
}

func (s numericForStmt) compile() statement {
	bounds, body, v, at := compileEach([]expr{s.start, s.limit, s.step}), s.body.compile(), s.variable, s.site
	return func(t *Thread) flow {
		var n [3]float64
		for i, value := range [...]Value{bounds[0](t), bounds[1](t), bounds[2](t)} {
			var ok bool
			if n[i], ok = t.ToNumber(value); !ok {
				t.site = at
				t.fail("'for' " + [...]string{"initial value", "limit", "step"}[i] + " must be a number")
			}
		}
		// Lua takes a step back first, which rounding can show.
		for i, limit, step := n[0]-n[2]+n[2], n[1], n[2]; step > 0 && i <= limit || step <= 0 && i >= limit; i += step {
			t.Spend(2)
			v.declare(t, Number(i))
			if how := body(t); how != proceed {
				return leaving(how)
			}
		}
		return proceed
	}
}

func (s genericForStmt) compile() statement {
	values, body, variables, at := compileList(s.values), s.body.compile(), s.variables, s.site
	return func(t *Thread) flow {
		mark := len(t.stack)
		values(t)
		t.resize(mark + 3)
		next, subject, control := t.stack[mark], t.stack[mark+1], t.stack[mark+2]
		for t.stack = t.stack[:mark]; ; {
			t.Push(subject, control)
			t.site = at
			t.call(next, mark, "")
			if len(t.stack) == mark || t.stack[mark].IsNil() {
				t.stack = t.stack[:mark]
				return proceed
			}
			control = t.stack[mark]
			t.Spend(len(variables))
			t.declareAll(variables, mark)
			if how := body(t); how != proceed {
				return leaving(how)
			}
		}
	}
}
