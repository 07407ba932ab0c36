package lua

import "slices"

// A program runs as a tree of Go closures, one for each piece of its syntax.

type expression func(*Thread) Value

// A setter assigns in two steps, since a statement works out all its targets
// before it assigns to any. Prepare may be nil.
type setter struct {
	prepare func(*Thread) (object, key Value)
	assign  func(t *Thread, object, key, value Value)
}

func (e constantExpr) compile() expression { return func(*Thread) Value { return e.value } }

func (e parenExpr) compile() expression { return e.inner.compile() }

func (varargExpr) compile() expression {
	return func(t *Thread) Value {
		if t.varargs == 0 {
			return Nil
		}
		return t.stack[t.base-t.varargs]
	}
}

func (varargExpr) compileAll() func(*Thread) {
	return func(t *Thread) { t.Push(t.stack[t.base-t.varargs : t.base]...) }
}

func (e localExpr) compile() expression {
	slot := e.slot
	if e.captured {
		return func(t *Thread) Value { return t.stack[t.base+slot].ref.(*cell).value }
	}
	return func(t *Thread) Value { return t.stack[t.base+slot] }
}

func (e localExpr) compileSet() setter {
	slot := e.slot
	if e.captured {
		return setter{assign: func(t *Thread, _, _, v Value) { t.stack[t.base+slot].ref.(*cell).value = v }}
	}
	return setter{assign: func(t *Thread, _, _, v Value) { t.stack[t.base+slot] = v }}
}

// declare gives a variable a new life, which closures from an earlier one do not share.
func (v *variable) declare(t *Thread, value Value) {
	if v.captured {
		value = t.box(value)
	}
	t.stack[t.base+v.slot] = value
}

func (e upvalueExpr) compile() expression {
	return func(t *Thread) Value { return t.function.upvalues[e.index].value }
}

func (e upvalueExpr) compileSet() setter {
	return setter{assign: func(t *Thread, _, _, v Value) { t.function.upvalues[e.index].value = v }}
}

func (e globalExpr) compile() expression {
	key := String(e.name)
	return func(t *Thread) Value {
		if t.function.env == nil && t.Global != nil {
			if v := t.Global(e.name); !v.IsNil() {
				return v
			}
		}
		t.site = e.site
		return t.index(Of(t.Env(t.function)), key, "")
	}
}

func (e globalExpr) compileSet() setter {
	key := String(e.name)
	return setter{assign: func(t *Thread, _, _, v Value) {
		t.site = e.site
		t.setIndex(Of(t.Env(t.function)), key, v, "")
	}}
}

func (e indexExpr) compile() expression {
	object, key, what := e.object.compile(), e.key.compile(), describe(e.object)
	return func(t *Thread) Value {
		o, k := object(t), key(t)
		t.site = e.site
		return t.index(o, k, what)
	}
}

func (e indexExpr) compileSet() setter {
	object, key, what := e.object.compile(), e.key.compile(), describe(e.object)
	return setter{
		prepare: func(t *Thread) (Value, Value) { return object(t), key(t) },
		assign: func(t *Thread, o, k, v Value) {
			t.site = e.site
			t.setIndex(o, k, v, what)
		},
	}
}

// compileList returns what pushes the values of a list, with all those of its last.
func compileList(list []expr) func(*Thread) {
	var rest func(*Thread)
	if n := len(list) - 1; n >= 0 {
		if last, ok := list[n].(multiple); ok {
			list, rest = list[:n], last.compileAll()
		}
	}
	singles := compileEach(list)
	return func(t *Thread) {
		t.grow(len(singles))
		for _, single := range singles {
			t.push(single(t))
		}
		if rest != nil {
			rest(t)
		}
	}
}

// compileEach leaves nil where the list has it.
func compileEach(list []expr) []expression {
	compiled := make([]expression, len(list))
	for i, e := range list {
		if e != nil {
			compiled[i] = e.compile()
		}
	}
	return compiled
}

// compileStart returns what pushes a call's arguments and gives its function, and
// how to describe that.
func (e *callExpr) compileStart() (start expression, what string) {
	first, args, what := e.function.compile(), compileList(e.args), describe(e.function)
	if !e.method {
		return func(t *Thread) Value {
			f := first(t)
			args(t)
			t.site = e.site
			return f
		}, what
	}
	name, whatObject := String(e.name), what
	return func(t *Thread) Value {
		object := first(t)
		t.site = e.site
		f := t.index(object, name, whatObject)
		t.push(object)
		args(t)
		t.site = e.site
		return f
	}, "method '" + e.name + "'"
}

func (e *callExpr) compileAll() func(*Thread) {
	start, what := e.compileStart()
	return func(t *Thread) {
		mark := len(t.stack)
		t.call(start(t), mark, what)
	}
}

func (e *callExpr) compile() expression {
	start, what := e.compileStart()
	return func(t *Thread) Value {
		mark := len(t.stack)
		t.call(start(t), mark, what)
		return t.popFirst(mark)
	}
}

func (e unaryExpr) compile() expression {
	operand, what, apply := e.operand.compile(), describe(e.operand), (*Thread).negate
	switch e.operator {
	case "not":
		return func(t *Thread) Value { return Bool(!operand(t).True()) }
	case "#":
		apply = (*Thread).length
	}
	return func(t *Thread) Value {
		v := operand(t)
		t.site = e.site
		return apply(t, v, what)
	}
}

var comparisons = map[string]func(t *Thread, a, b Value) bool{
	"==": (*Thread).equal,
	"~=": func(t *Thread, a, b Value) bool { return !t.equal(a, b) },
	"<":  func(t *Thread, a, b Value) bool { return t.order(a, b, false) },
	"<=": func(t *Thread, a, b Value) bool { return t.order(a, b, true) },
	">":  func(t *Thread, a, b Value) bool { return t.order(b, a, false) },
	">=": func(t *Thread, a, b Value) bool { return t.order(b, a, true) },
}

func (e binaryExpr) compile() expression {
	if e.operator == ".." {
		return e.compileConcatenation()
	}
	left, right := e.left.compile(), e.right.compile()
	if compare := comparisons[e.operator]; compare != nil {
		return func(t *Thread) Value {
			a, b := left(t), right(t)
			t.site = e.site
			return Bool(compare(t, a, b))
		}
	}
	op, isArithmetic := arithmetics[e.operator]
	if decisive := e.operator == "or"; !isArithmetic {
		return func(t *Thread) Value {
			if a := left(t); a.True() == decisive {
				return a
			}
			return right(t)
		}
	}
	whatLeft, whatRight := describe(e.left), describe(e.right)
	return func(t *Thread) Value {
		a, b := left(t), right(t)
		x, xOK := a.Number()
		if y, yOK := b.Number(); xOK && yOK {
			return Number(settle(op.apply(x, y), x, y))
		}
		t.site = e.site
		return t.calculate(op, a, b, whatLeft, whatRight)
	}
}

func (e binaryExpr) compileConcatenation() expression {
	list := []expr{e.left, e.right}
	for {
		last, ok := list[len(list)-1].(binaryExpr)
		if !ok || last.operator != ".." {
			break
		}
		list = append(list[:len(list)-1], last.left, last.right)
	}
	operands, whats := compileEach(list), make([]string, len(list))
	for i, operand := range list {
		whats[i] = describe(operand)
	}
	return func(t *Thread) Value {
		mark := len(t.stack)
		t.grow(len(operands))
		for _, operand := range operands {
			t.push(operand(t))
		}
		t.site = e.site
		return t.concatenate(mark, whats)
	}
}

func (e tableExpr) compile() expression {
	var rest func(*Thread)
	if n := len(e.values) - 1; n >= 0 && e.keys[n] == nil {
		if last, ok := e.values[n].(multiple); ok {
			e.keys, e.values, rest = e.keys[:n], e.values[:n], last.compileAll()
		}
	}
	keys, values, elements := compileEach(e.keys), compileEach(e.values), 0
	for _, key := range keys {
		if key == nil {
			elements++
		}
	}
	return func(t *Thread) Value {
		t.Allocate(tableBytes + elementBytes*elements)
		table, mark := &Table{array: make([]Value, elements)}, len(t.stack)
		t.grow(elements)
		for i, value := range values {
			if keys[i] == nil {
				t.push(value(t))
				continue
			}
			k, v := keys[i](t), value(t)
			t.site = e.site
			t.Set(table, k, v)
		}
		if rest != nil {
			rest(t)
		}
		t.setElements(table, t.stack[mark:])
		t.stack = t.stack[:mark]
		return Of(table)
	}
}

// setElements puts values under the keys from 1 on, nil or not.
func (t *Thread) setElements(table *Table, values []Value) {
	if more := len(values) - len(table.array); more > 0 {
		t.Allocate(elementBytes * more)
		for i := len(table.array); i < len(values) && len(table.fields) > 0; i++ {
			t.Set(table, Int(i+1), Nil)
		}
		table.array = slices.Grow(table.array, more)[:len(values)]
	}
	copy(table.array, values)
}

func (e *functionExpr) proto() *proto {
	p := &proto{chunk: e.chunk, body: e.body.compile(), variadic: e.variadic, usesArg: e.arg != nil, slots: e.slots, depth: e.depth}
	for _, param := range e.params {
		p.params = append(p.params, param.captured)
	}
	return p
}

func (e *functionExpr) compile() expression {
	p, captures := e.proto(), e.captures
	return func(t *Thread) Value {
		t.Allocate(functionBytes + 8*len(captures))
		f := &Function{proto: p, env: t.function.env, upvalues: make([]*cell, len(captures))}
		for i, c := range captures {
			if c.upvalue < 0 {
				f.upvalues[i] = t.stack[t.base+c.variable.slot].ref.(*cell)
			} else {
				f.upvalues[i] = t.function.upvalues[c.upvalue]
			}
		}
		return Of(f)
	}
}
