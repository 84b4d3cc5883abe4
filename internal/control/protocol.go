// Package control is the daemon's control socket and its client.
//
// A connection carries one request, as a line of JSON, and its answer: a line
// for each row, then a last one that holds the error, if any. To add a command,
// declare a Command, give the server a handler with Handle, and Call it.
package control

import "encoding/json"

// Command names a request that takes Args and is answered with any number of Rows.
type Command[Args, Row any] struct {
	_    [0]func() // spares the binary a function to compare each kind
	Name string
	// Endless tells that rows come as things happen: the server sends each at
	// once, and the client waits for the next without limit.
	Endless bool
}

// None stands for the arguments or rows of a Command that has none.
type None struct{}

type request struct {
	Command string          `json:"command"`
	Args    json.RawMessage `json:"args"`
}

type response struct {
	Row   any    `json:"row,omitempty"`
	Done  bool   `json:"done,omitempty"`
	Error string `json:"error,omitempty"`
}
