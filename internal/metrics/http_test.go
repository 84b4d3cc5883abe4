package metrics

import (
	"context"
	"io"
	"log/slog"
	"net"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// pipes is a listener in memory.
type pipes struct {
	net.Listener
	waiting chan net.Conn
	closed  chan struct{}
}

func (p *pipes) Accept() (net.Conn, error) {
	select {
	case conn := <-p.waiting:
		return conn, nil
	case <-p.closed:
		return nil, net.ErrClosed
	}
}

func (p *pipes) Close() error {
	close(p.closed)
	return nil
}

func (p *pipes) dial() net.Conn {
	client, server := net.Pipe()
	p.waiting <- server
	return client
}

func servePipes(t *testing.T) *pipes {
	p := &pipes{waiting: make(chan net.Conn), closed: make(chan struct{})}
	var running sync.WaitGroup
	source := Source{Ping: func(ctx context.Context) error { return ctx.Err() }}
	running.Go(func() { source.Serve(t.Context(), p, slog.New(slog.DiscardHandler)) })
	t.Cleanup(running.Wait)
	return p
}

// exchange sends a request and returns all that comes back until the server hangs up.
func exchange(conn net.Conn, request string) string {
	defer conn.Close()
	go io.WriteString(conn, request) //nolint:errcheck // the server may hang up first
	answer, _ := io.ReadAll(conn)
	return string(answer)
}

const (
	health = "GET /healthz HTTP/1.1\r\nHost: x\r\n"
	end    = "\r\n"
)

func padded(size int) string {
	return health + "A: " + strings.Repeat("b", size-len(health+"A: \r\n"+end)) + "\r\n" + end
}

func TestAConnectionGetsOneAnswerToASmallGETOrHEAD(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := servePipes(t)
		for request, want := range map[string]struct{ status, ending string }{
			health + end + health + end:           {"200", "\r\n\r\nok\n"},
			"GET /healthz?a=b HTTP/1.0\r\n" + end: {"200", "\r\n\r\nok\n"},
			"HEAD /healthz HTTP/1.0\r\n" + end:    {"200", "\r\n\r\n"},
			"GET / HTTP/1.0\r\n" + end:            {"404", "/metrics and /healthz\n"},
			"POST /healthz HTTP/1.0\r\n" + end:    {"405", ""},
			"GET healthz HTTP/1.0\r\n" + end:      {"400", ""},
			padded(maxHeadSize):                   {"200", "ok\n"},
			padded(maxHeadSize + 1):               {"431", ""},
		} {
			answer := exchange(server.dial(), request)
			if strings.Count(answer, "HTTP/1.") != 1 || !strings.HasPrefix(answer[len("HTTP/1.1 "):], want.status) || !strings.HasSuffix(answer, want.ending) {
				t.Errorf("%.60q gets %q, want %q", request, answer, want)
			}
		}
		time.Sleep(time.Second) // net/http lingers after a 431
	})
}

func TestIdleClientsAreBoundedInNumberAndTime(t *testing.T) {
	for request, limit := range map[string]time.Duration{
		health:                                 headTimeout,
		health + end:                           answerTimeout,
		health + "Content-Length: 1\r\n" + end: answerTimeout,
	} {
		synctest.Test(t, func(t *testing.T) {
			server := servePipes(t)
			for range maxConnections {
				if _, err := io.WriteString(server.dial(), request); err != nil {
					t.Fatal(err)
				}
			}
			start := time.Now()
			answer := exchange(server.dial(), health+end)
			if waited := time.Since(start); waited != limit || !strings.HasSuffix(answer, "ok\n") {
				t.Errorf("behind clients stuck at %q, one waits %v for %q, want %v", request, waited, answer, limit)
			}
		})
	}
}
