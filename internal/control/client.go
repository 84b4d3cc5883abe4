package control

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"syscall"
	"time"
)

// ErrNotRunning is in the error of a Call that finds no daemon.
var ErrNotRunning = errors.New("snoopd is not running")

const (
	defaultPatience = 15 * time.Second
	largeAnswer     = 512 // rows
)

// Client says how to reach a daemon.
type Client struct {
	RunDir string
	// Patience is the longest wait for a line of an answer. Zero is 15 s.
	Patience time.Duration
	// OnLargeAnswer, if set, is called when an answer turns out to have many rows.
	OnLargeAnswer func()
}

// Call sends the command and passes each row of the answer to each, which may be nil.
func (c Command[Args, Row]) Call(ctx context.Context, client Client, args Args, each func(Row) error) error {
	var row Row
	return client.call(ctx, c.Name, c.Endless, args, &row, func() error {
		received := row
		row = *new(Row) // the next must share no memory with it
		if each == nil {
			return nil
		}
		return each(received)
	})
}

// call decodes each row of an answer into *row, and then calls received. It is
// not generic, so that the binary holds it once.
func (c Client) call(ctx context.Context, command string, endless bool, args, row any, received func() error) error {
	conn, err := c.send(command, args)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()

	var from io.Reader = conn
	if !endless {
		from = impatientReader{conn, cmp.Or(c.Patience, defaultPatience)}
	}
	for decoder, rows := json.NewDecoder(from), 1; ; rows++ {
		r := response{Row: row}
		switch err := decoder.Decode(&r); {
		case err != nil:
			return cmp.Or(ctx.Err(), c.brokenAnswer(err))
		case r.Error != "":
			return errors.New(r.Error)
		case r.Done:
			return nil
		case rows == largeAnswer && !endless && c.OnLargeAnswer != nil:
			c.OnLargeAnswer()
		}
		if err := received(); err != nil {
			return err
		}
	}
}

// Collect is Call, returning all the rows.
func (c Command[Args, Row]) Collect(ctx context.Context, client Client, args Args) ([]Row, error) {
	var rows []Row
	err := c.Call(ctx, client, args, func(row Row) error {
		rows = append(rows, row)
		return nil
	})
	return rows, err
}

func (c Client) send(command string, args any) (*os.File, error) {
	encoded, err := json.Marshal(args)
	if err != nil {
		return nil, err
	}
	path := SocketPath(c.RunDir)
	conn, err := dial(c.RunDir)
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return nil, fmt.Errorf(`%w: nothing answers on %s (start it with "snoopd run BRIDGE", or name its --run-dir)`, ErrNotRunning, path)
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("connect to %s: %w (run this as the daemon's user, usually with sudo)", path, cause(err))
	case err != nil:
		return nil, fmt.Errorf("connect to %s: %w", path, cause(err))
	}
	if err := json.NewEncoder(conn).Encode(request{command, encoded}); err != nil {
		_ = conn.Close()
		return nil, c.brokenAnswer(err)
	}
	return conn, nil
}

func (c Client) brokenAnswer(err error) error {
	path := SocketPath(c.RunDir)
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return fmt.Errorf("snoopd did not answer on %s for %v; it may be stopped or hung", path, cmp.Or(c.Patience, defaultPatience))
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, syscall.ECONNRESET), errors.Is(err, syscall.EPIPE):
		return fmt.Errorf("snoopd stopped while answering on %s", path)
	}
	return fmt.Errorf("read the answer on %s: %w", path, cause(err))
}

type impatientReader struct {
	conn     *os.File
	patience time.Duration
}

func (r impatientReader) Read(p []byte) (int, error) {
	if err := r.conn.SetReadDeadline(time.Now().Add(r.patience)); err != nil {
		return 0, err
	}
	return r.conn.Read(p)
}
