package control

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"sync"
	"time"
)

const (
	maxRequestSize = 64 << 10
	requestTimeout = 10 * time.Second
	acceptRetry    = 100 * time.Millisecond
)

// Server answers on the control socket, each client in its own goroutine.
type Server struct {
	runDir   string
	listener *os.File
	handlers map[string]handler
}

type handler func(ctx context.Context, args json.RawMessage, out *bufio.Writer) error

// Listen opens the control socket. Serve must follow, to close it again.
func Listen(ctx context.Context, runDir string) (*Server, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	listener, err := listen(runDir)
	if err != nil {
		return nil, err
	}
	return &Server{runDir: runDir, listener: listener, handlers: map[string]handler{}}, nil
}

// Handle gives a command its handler, before Serve. The handler's context ends
// when the client leaves. Send blocks on a slow client, so it must never be
// called on the daemon's loop.
func Handle[Args, Row any](s *Server, c Command[Args, Row], handle func(ctx context.Context, args Args, send func(Row) error) error) {
	s.handlers[c.Name] = func(ctx context.Context, raw json.RawMessage, out *bufio.Writer) error {
		var args Args
		if err := decodeArgs(c.Name, raw, &args); err != nil {
			return err
		}
		send := rowSender(out, c.Endless)
		return handle(ctx, args, func(row Row) error { return send(&row) })
	}
}

func decodeArgs(command string, raw json.RawMessage, args any) error {
	if len(raw) == 0 {
		return nil
	}
	if err := json.Unmarshal(raw, args); err != nil {
		return fmt.Errorf("bad arguments for %s: %w", command, err)
	}
	return nil
}

func rowSender(out *bufio.Writer, flush bool) func(row any) error {
	encoder := json.NewEncoder(out)
	return func(row any) error {
		if err := encoder.Encode(response{Row: row}); err != nil || !flush {
			return err
		}
		return out.Flush()
	}
}

// Serve answers until ctx ends. Then it removes the socket, hangs up on its
// clients and waits for their handlers.
func (s *Server) Serve(ctx context.Context) {
	var running sync.WaitGroup
	defer running.Wait()
	running.Go(func() {
		<-ctx.Done()
		// In this order, a successor's socket cannot be the one removed.
		_ = os.Remove(SocketPath(s.runDir))
		_ = s.listener.Close()
	})
	for {
		conn, err := accept(s.listener)
		switch {
		case err == nil:
			running.Go(func() { s.serveConn(ctx, conn) })
		case ctx.Err() != nil:
			return
		default: // out of descriptors, for now
			time.Sleep(acceptRetry)
		}
	}
}

func (s *Server) serveConn(ctx context.Context, conn *os.File) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()

	out := bufio.NewWriter(conn)
	last := response{Done: true}
	if err := s.answer(ctx, conn, out); err != nil {
		last.Error = err.Error()
	}
	// A failure here means that the client has left.
	_ = json.NewEncoder(out).Encode(last)
	_ = out.Flush()
}

func (s *Server) answer(ctx context.Context, conn *os.File, out *bufio.Writer) error {
	var req request
	_ = conn.SetReadDeadline(time.Now().Add(requestTimeout))
	if err := json.NewDecoder(io.LimitReader(conn, maxRequestSize)).Decode(&req); err != nil {
		return fmt.Errorf("bad request: %w", err)
	}
	_ = conn.SetReadDeadline(time.Time{})
	handle := s.handlers[req.Command]
	if handle == nil {
		return fmt.Errorf("the running snoopd does not know the command %q; restart it after an upgrade", req.Command)
	}

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		_, _ = io.Copy(io.Discard, conn) // until either side hangs up
		cancel()
	}()
	return handle(ctx, req.Args, out)
}
