package metrics

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"
)

func echoPath(_ context.Context, path string) response { return textResponse("200 OK", path) }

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

func servePipes(t *testing.T, handle handler) *pipes {
	p := &pipes{waiting: make(chan net.Conn), closed: make(chan struct{})}
	var running sync.WaitGroup
	running.Go(func() { serve(t.Context(), p, handle) })
	t.Cleanup(running.Wait)
	return p
}

// exchange sends a request a byte at a time, or whole, and returns all that comes back.
func exchange(conn net.Conn, request string, bytewise bool) string {
	defer conn.Close()
	var from io.Reader = strings.NewReader(request)
	if bytewise {
		from = iotest.OneByteReader(from)
	}
	go io.Copy(conn, from) //nolint:errcheck // the server may hang up first
	answer, _ := io.ReadAll(conn)
	return string(answer)
}

var requests = map[string]string{
	"GET /a?b=c HTTP/1.1\r\nHost: x\r\nAccept:\t*/*\r\n\r\n":                 "200",
	"GET /a HTTP/1.0\r\n\r\n":                                                "200",
	"GET /a HTTP/1.1\r\ncontent-length: 0\r\n\r\nGET /b HTTP/1.1\r\n\r\n":    "200",
	"POST /a HTTP/1.1\r\nContent-Length: 1\r\n\r\nx":                         "405",
	"GET /a HTTP/1.1\r\nContent-Length: 1\r\n\r\nx":                          "400",
	"GET /a HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n":                  "400",
	"GET /a HTTP/1.1\r\nHost : x\r\n\r\n":                                    "400",
	"GET /a HTTP/1.1\r\nA: b\r\n folded\r\n\r\n":                             "400",
	"GET /a HTTP/1.1\r\nA: b\nC: d\r\n\r\n":                                  "400",
	"GET  /a HTTP/1.1\r\n\r\n":                                               "400",
	"GET a HTTP/1.1\r\n\r\n":                                                 "400",
	"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n":                                       "400",
	"GET /a HTTP/1.1\r\nA: " + strings.Repeat("b", maxHeadSize) + "\r\n\r\n": "431",
}

func TestRequestsGetTheirStatusHoweverTheyAreSplit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := servePipes(t, echoPath)
		for request, status := range requests {
			for _, bytewise := range []bool{false, true} {
				answer := exchange(server.dial(), request, bytewise)
				if !strings.HasPrefix(answer, "HTTP/1.1 "+status) || status == "200" && !strings.HasSuffix(answer, "\r\n\r\n/a\n") {
					t.Errorf("%.60q gets %q, want %s", request, answer, status)
				}
			}
		}
		if answer := exchange(server.dial(), "HEAD /a HTTP/1.1\r\n\r\n", false); !strings.Contains(answer, "Length: 3\r\n") || !strings.HasSuffix(answer, "\r\n\r\n") {
			t.Errorf("HEAD gets %q", answer)
		}
	})
}

func TestIdleClientsAreBoundedInNumberAndTime(t *testing.T) {
	for request, limit := range map[string]time.Duration{"GET /": headTimeout, "GET / HTTP/1.1\r\n\r\n": answerTimeout} {
		synctest.Test(t, func(t *testing.T) {
			server := servePipes(t, echoPath)
			for range maxConnections {
				if _, err := io.WriteString(server.dial(), request); err != nil {
					t.Fatal(err)
				}
			}
			start := time.Now()
			answer := exchange(server.dial(), "GET /a HTTP/1.1\r\n\r\n", false)
			if waited := time.Since(start); waited != limit || !strings.HasSuffix(answer, "/a\n") {
				t.Errorf("behind clients stuck at %q, one waits %v for %q, want %v", request, waited, answer, limit)
			}
		})
	}
}

func FuzzAnyRequestGetsOneWellFormedAnswerOrNone(f *testing.F) {
	for request := range requests {
		f.Add(request)
	}
	f.Fuzz(func(t *testing.T, request string) {
		synctest.Test(t, func(t *testing.T) {
			answer := exchange(servePipes(t, echoPath).dial(), request, false)
			if answer == "" {
				if strings.Contains(request, "\r\n\r\n") {
					t.Fatal("a whole request got no answer")
				}
				return
			}
			method, _, _ := parseHead(strings.Split(request[:min(len(request), maxHeadSize)], "\r\n\r\n")[0])
			if strings.HasPrefix(answer, "HTTP/1.1 431") {
				method = ""
			}
			rest := bufio.NewReader(strings.NewReader(answer))
			response, err := http.ReadResponse(rest, &http.Request{Method: method})
			if err != nil {
				t.Fatalf("%q: %v", answer, err)
			}
			defer response.Body.Close()
			if _, err := io.ReadAll(response.Body); err != nil || rest.Buffered() > 0 {
				t.Fatalf("%q does not have the length that it states: %v", answer, err)
			}
		})
	})
}
