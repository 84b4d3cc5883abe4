package metrics

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"time"
)

// This file speaks just enough HTTP/1.1 for a scraper: one GET or HEAD for each
// connection. net/http is too large for the flash of a router.

const (
	maxHeadSize    = 8 << 10
	maxConnections = 32
	headTimeout    = 5 * time.Second
	answerTimeout  = 10 * time.Second
	lingerTimeout  = time.Second
	acceptRetry    = 100 * time.Millisecond

	plainText = "text/plain; charset=utf-8"
)

type response struct {
	status      string
	contentType string
	body        []byte
}

func textResponse(status, line string) response {
	return response{status, plainText, []byte(line + "\n")}
}

type handler func(ctx context.Context, path string) response

// serve answers until the context ends. Then it closes the listener and waits for its clients.
func serve(ctx context.Context, listener net.Listener, handle handler) {
	var running sync.WaitGroup
	defer running.Wait()
	running.Go(func() {
		<-ctx.Done()
		_ = listener.Close()
	})
	slots := make(chan struct{}, maxConnections)
	for {
		slots <- struct{}{} // further clients wait in the kernel's queue
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		running.Go(func() {
			defer func() { <-slots }()
			if err != nil { // out of descriptors, for now
				time.Sleep(acceptRetry)
				return
			}
			serveConn(ctx, conn, handle)
		})
	}
}

func serveConn(ctx context.Context, conn net.Conn, handle handler) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()

	_ = conn.SetDeadline(time.Now().Add(headTimeout))
	head, err := readHead(conn)
	if err != nil && !errors.Is(err, errHeadTooLarge) {
		return
	}
	_ = conn.SetDeadline(time.Now().Add(answerTimeout))
	answering, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()

	var answer response
	method, path, valid := parseHead(head)
	switch {
	case err != nil:
		answer = textResponse("431 Request Header Fields Too Large", err.Error())
	case !valid:
		answer = textResponse("400 Bad Request", "this is not an HTTP/1 request without a body")
	case method != "GET" && method != "HEAD":
		answer = textResponse("405 Method Not Allowed", "use GET")
	default:
		answer = handle(answering, path)
	}
	_, err = fmt.Fprintf(conn, "HTTP/1.1 %s\r\nContent-Type: %s\r\nContent-Length: %d\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n",
		answer.status, answer.contentType, len(answer.body))
	if err == nil && method != "HEAD" {
		_, _ = conn.Write(answer.body) // a failure means that the client has left
	}
	linger(conn)
}

// linger keeps unread input from resetting the connection before the answer is read (RFC 9112 section 9.6).
func linger(conn net.Conn) {
	if tcp, ok := conn.(*net.TCPConn); ok && tcp.CloseWrite() == nil {
		_ = conn.SetReadDeadline(time.Now().Add(lingerTimeout))
		_, _ = io.CopyN(io.Discard, conn, 8*maxHeadSize)
	}
}

var errHeadTooLarge = errors.New("the request is too large")

// readHead returns what comes before the first empty line.
func readHead(r io.Reader) (string, error) {
	buffer := make([]byte, 0, maxHeadSize)
	for len(buffer) < cap(buffer) {
		n, err := r.Read(buffer[len(buffer):cap(buffer)])
		from := max(0, len(buffer)-len("\r\n\r"))
		buffer = buffer[:len(buffer)+n]
		if end := bytes.Index(buffer[from:], []byte("\r\n\r\n")); end >= 0 {
			return string(buffer[:from+end]), nil
		}
		if err != nil {
			return "", err
		}
	}
	return "", errHeadTooLarge
}

// parseHead returns the path without its query.
func parseHead(head string) (method, path string, valid bool) {
	lines := strings.Split(head, "\r\n")
	words := strings.Split(lines[0], " ")
	if len(words) != 3 || !isToken(words[0]) || !strings.HasPrefix(words[1], "/") || hasControl(lines[0]) ||
		words[2] != "HTTP/1.1" && words[2] != "HTTP/1.0" {
		return "", "", false
	}
	method = words[0]
	path, _, _ = strings.Cut(words[1], "?")
	hasBody := false
	for _, line := range lines[1:] {
		name, value, found := strings.Cut(line, ":")
		if !found || !isToken(name) || hasControl(strings.ReplaceAll(value, "\t", "")) {
			return method, "", false
		}
		hasBody = hasBody || strings.EqualFold(name, "Transfer-Encoding") ||
			strings.EqualFold(name, "Content-Length") && strings.TrimSpace(value) != "0"
	}
	// Other methods are refused for what they are.
	return method, path, !hasBody || method != "GET" && method != "HEAD"
}

func hasControl(s string) bool {
	return strings.ContainsFunc(s, func(r rune) bool { return r < ' ' || r == 0x7f })
}

func isToken(s string) bool {
	return s != "" && !strings.ContainsFunc(s, func(r rune) bool {
		return r <= ' ' || r >= 0x7f || strings.ContainsRune(`"(),/:;<=>?@[\]{}`, r)
	})
}
