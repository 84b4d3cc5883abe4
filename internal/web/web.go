// Package web serves a live, read-only page about the daemon, as a client of
// its control socket. The page asks once a second for what is on its screen,
// and the server cuts that from answers that all pages share.
package web

import (
	"cmp"
	"context"
	"crypto/rand"
	"embed"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"net/netip"
	"os"
	"strconv"
	"sync"
	"time"

	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/doctor"
	"github.com/snoopd/snoopd/internal/names"
)

const (
	// daemonPatience is how long the daemon may be silent before the page says so.
	daemonPatience = 5 * time.Second
	maxHeadSize    = 32 << 10 // other sites on the same host share their cookies with this one
	clientTimeout  = 30 * time.Second
)

var (
	//go:embed page
	files embed.FS
	//go:embed login.html
	loginPage []byte
	// loginFiles are those that the login page uses, and so need no token.
	loginFiles = []string{"/base.css", "/icon.svg"}
)

// Options say where to listen, and for whom.
type Options struct {
	Address *net.TCPAddr
	// Token is asked of every reader. If it is empty, and Address is not on loopback, one is made up.
	Token string
	// Hosts are further names by which the page may be reached.
	Hosts []string
}

// Source is where the page's facts come from.
type Source struct {
	Client control.Client
	Names  *names.Directory
	// Examine adds the kernel's side to what the daemon knows to be wrong.
	Examine func(bridge string, daemon doctor.Daemon) (doctor.Report, error)
}

// Server is a listening socket with its rules of entry.
type Server struct {
	listener net.Listener
	guard    guard
	url      string
}

// Listen opens the socket. The server must be closed.
func Listen(o Options) (*Server, error) {
	network := "tcp"
	if o.Address.IP.To4() != nil {
		network = "tcp4" // or else 0.0.0.0 would open IPv6 too
	}
	listener, err := net.ListenTCP(network, o.Address)
	if err != nil {
		return nil, fmt.Errorf("serve the page: %w (give --listen another address)", err)
	}
	s := newServer(listener.Addr().(*net.TCPAddr).AddrPort(), o)
	s.listener = listener
	return s, nil
}

func newServer(at netip.AddrPort, o Options) *Server {
	host, port := at.Addr().Unmap().WithZone(""), strconv.Itoa(int(at.Port()))
	// A browser sends a host's cookies to all its ports, so two servers need two names.
	s := &Server{guard: guard{loopback: host.IsLoopback(), token: o.Token, cookie: "snoopd-" + port}}
	for _, name := range o.Hosts {
		s.guard.names = append(s.guard.names, hostName(name))
	}
	shown := host.String()
	if !host.IsLoopback() {
		machine, _ := os.Hostname()
		machine = cmp.Or(hostName(machine), "localhost")
		s.guard.names = append(s.guard.names, machine, machine+".local", machine+".lan")
		if host.IsUnspecified() {
			shown = machine
		}
	}
	s.url = "http://" + net.JoinHostPort(shown, port) + "/"
	if o.Token == "" && !host.IsLoopback() {
		s.guard.token = rand.Text()
		s.url += "?token=" + s.guard.token
	}
	return s
}

// URL holds the token only if that was made up. One that was given stays out of logs.
func (s *Server) URL() string { return s.url }

// Close closes the socket, unless Serve has.
func (s *Server) Close() { _ = s.listener.Close() }

// Serve answers until the context ends.
func (s *Server) Serve(ctx context.Context, source Source) error {
	server := &http.Server{
		Handler:        s.guard.protect(newSite(ctx, source).routes()),
		MaxHeaderBytes: maxHeadSize,
		ReadTimeout:    clientTimeout,
		WriteTimeout:   clientTimeout,
	}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(s.listener); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("serve the page: %w", err)
	}
	return nil
}

// A site is what is behind the guard.
type site struct {
	Source
	ctx  context.Context // outlives every request, as the work that they share does
	feed feed

	mutex   sync.Mutex
	current *watch
}

func newSite(ctx context.Context, source Source) *site {
	source.Client.Patience = cmp.Or(source.Client.Patience, daemonPatience)
	return &site{Source: source, ctx: ctx}
}

func (s *site) routes() http.Handler {
	page, _ := fs.Sub(files, "page") // the name is valid
	mux := http.NewServeMux()
	mux.Handle("/", http.FileServerFS(page))
	mux.Handle("/api/page", asJSON(s.page))
	mux.Handle("/api/explain", asJSON(s.explain))
	return mux
}

// A badRequestError is the asker's fault. Any other is the daemon's.
type badRequestError struct{ error }

func asJSON[T any](answer func(context.Context, *query) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		var value T
		q, err := parseQuery(r.URL.Query())
		if err == nil {
			value, err = answer(r.Context(), q)
		}
		if _, isBad := errors.AsType[badRequestError](err); isBad {
			http.Error(w, err.Error(), http.StatusBadRequest)
		} else if err != nil {
			http.Error(w, err.Error(), http.StatusBadGateway)
		} else {
			w.Header().Set("Content-Type", "application/json")
			_ = json.NewEncoder(w).Encode(value) // a failure means that the client has left
		}
	}
}
