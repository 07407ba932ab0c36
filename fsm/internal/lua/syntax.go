package lua

// This is a program as the parser leaves it, with its names resolved.

// A variable is a local one. Whether it is captured is known only at the end of its scope.
type variable struct {
	name     string
	slot     int
	captured bool
}

// A capture says where a closure finds an upvalue, in the function around it.
type capture struct {
	variable *variable
	upvalue  int // or -1 if the variable is that function's own
}

type (
	// An expr compiles to what gives its first value.
	expr interface{ compile() expression }
	// A multiple can also push any number of values.
	multiple interface{ compileAll() func(*Thread) }
	// A target can be assigned to.
	target interface {
		expr
		compileSet() setter
	}
	stmt interface{ compile() statement }
)

type (
	constantExpr struct{ value Value }
	varargExpr   struct{}
	parenExpr    struct{ inner expr }
	localExpr    struct{ *variable }
	upvalueExpr  struct {
		name  string
		index int
	}
	globalExpr struct {
		name string
		*site
	}
	indexExpr struct {
		object, key expr
		*site
	}
	callExpr struct {
		function expr // or the object, if it is a method
		args     []expr
		*site
	}
	unaryExpr struct {
		operator string
		operand  expr
		*site
	}
	binaryExpr struct {
		operator    string
		left, right expr
		*site
	}
	tableExpr struct {
		keys, values []expr // a key is nil for an element
		*site
	}
	functionExpr struct {
		chunk    *Chunk
		params   []*variable
		variadic bool
		arg      *variable // of a variadic function that does not use "..."
		captures []capture
		body     block
		slots    int
		depth    int
	}
)

// A block's statements each have the fuel that beginning them takes.
type block struct {
	stmts []stmt
	fuel  []int
}

type (
	localStmt struct {
		variables []*variable
		values    []expr
	}
	localFunctionStmt struct {
		*variable
		function *functionExpr
	}
	assignStmt struct {
		targets []target
		values  []expr
	}
	callStmt   struct{ call *callExpr }
	returnStmt struct{ values []expr }
	breakStmt  struct{}
	ifStmt     struct {
		conditions []expr
		blocks     []block // with one more for else
	}
	loopStmt struct {
		condition expr
		body      block
		repeat    bool // the condition comes after the body, and ends the loop
		fuel      int  // for each turn
	}
	numericForStmt struct {
		*variable
		start, limit, step expr
		body               block
		*site
	}
	genericForStmt struct {
		variables []*variable
		values    []expr
		body      block
		*site
	}
)

// describe says where a value comes from, for an error.
func describe(e expr) string {
	kind, name := nameOf(e)
	if kind == "" {
		return ""
	}
	return kind + " '" + name + "'"
}

func nameOf(e expr) (kind, name string) {
	switch e := e.(type) {
	case parenExpr:
		return nameOf(e.inner)
	case localExpr:
		return "local", e.name
	case upvalueExpr:
		return "upvalue", e.name
	case globalExpr:
		return "global", e.name
	case indexExpr:
		if key, ok := e.key.(constantExpr); ok {
			if name, ok := key.value.Text(); ok {
				return "field", name
			}
		}
		return "field", "?"
	}
	return "", ""
}
