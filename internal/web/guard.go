package web

import (
	"crypto/sha256"
	"crypto/subtle"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
)

// Trusted Types make the browser refuse to parse any string as markup.
const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'self'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// A guard decides who gets an answer.
type guard struct {
	loopback bool
	names    []string // besides localhost
	token    string   // empty if none is needed
	cookie   string
}

func (g *guard) protect(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		header.Set("Content-Security-Policy", contentPolicy)
		header.Set("Cross-Origin-Resource-Policy", "same-origin")
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Referrer-Policy", "no-referrer")
		header.Set("Cache-Control", "no-store")

		switch host := hostName(r.Host); {
		case !g.knows(host):
			http.Error(w, fmt.Sprintf("snoopd web does not answer to the name %q. Use its address, or start it with --allow-host.", host), http.StatusForbidden)
		case r.Method != http.MethodGet:
			header.Set("Allow", http.MethodGet)
			http.Error(w, "snoopd web is read-only.", http.StatusMethodNotAllowed)
		case r.URL.Path != "/" && isForeign(r):
			http.Error(w, "Another site may only link to this page.", http.StatusForbidden)
		case slices.Contains(loginFiles, r.URL.Path), g.admits(w, r):
			next.ServeHTTP(w, r)
		default:
			askForToken(w, r)
		}
	})
}

func hostName(header string) string {
	if host, _, err := net.SplitHostPort(header); err == nil {
		header = host
	}
	return strings.ToLower(strings.TrimSuffix(strings.Trim(header, "[]"), "."))
}

// knows keeps out a site whose name has been pointed at this machine (DNS
// rebinding). The port is ignored, since a tunnel may change it.
func (g *guard) knows(host string) bool {
	if slices.Contains(g.names, host) || host == "localhost" {
		return true
	}
	address, err := netip.ParseAddr(host)
	return err == nil && (address.IsLoopback() || !g.loopback)
}

// isForeign tells a request that another site's page made. It could not read the answer, but would keep the daemon counting.
func isForeign(r *http.Request) bool {
	site := r.Header.Get("Sec-Fetch-Site")
	return site == "cross-site" || site == "same-site"
}

// admits trades a token in the URL for a cookie, so that the page can take it out of the address bar.
func (g *guard) admits(w http.ResponseWriter, r *http.Request) bool {
	if g.token == "" {
		return true
	}
	if g.matches(strings.TrimSpace(r.URL.Query().Get("token"))) {
		http.SetCookie(w, &http.Cookie{Name: g.cookie, Value: url.QueryEscape(g.token), Path: "/", HttpOnly: true, SameSite: http.SameSiteLaxMode})
		return true
	}
	if bearer, found := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer "); found && g.matches(bearer) {
		return true
	}
	return slices.ContainsFunc(r.CookiesNamed(g.cookie), func(cookie *http.Cookie) bool {
		value, err := url.QueryUnescape(cookie.Value)
		return err == nil && g.matches(value)
	})
}

// matches compares digests, so that its time tells nothing of the token, not even its length.
func (g *guard) matches(offered string) bool {
	got, want := sha256.Sum256([]byte(offered)), sha256.Sum256([]byte(g.token))
	return subtle.ConstantTimeCompare(got[:], want[:]) == 1
}

func askForToken(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("WWW-Authenticate", `Bearer realm="snoopd"`)
	if r.URL.Path != "/" {
		http.Error(w, "The token is missing or wrong.", http.StatusUnauthorized)
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(http.StatusUnauthorized)
	_, _ = w.Write(loginPage) // a failure means that the client has left
}
