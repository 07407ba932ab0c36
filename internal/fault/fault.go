// Package fault lets tests break a node from the inside. It does so only in a
// binary built with the tag "faults"; in any other, every call compiles to nothing.
//
// Code that belongs to one node asks that node's Points. Code that does not, such as
// a command's handler, asks those of the process through the functions here.
package fault

// At is Points.At for the whole process.
func At(point string) error { return Points{}.At(point) }

// Sabotaged is Points.Sabotaged for the whole process.
func Sabotaged(safeguard string) bool { return Points{}.Sabotaged(safeguard) }
