package web

import (
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

const testToken = `0123456789"ab;c%d+f`

// guarded returns a function that asks a server, which has no socket and no daemon. Headers are pairs of name and value.
func guarded(t *testing.T, address string, o Options) func(method, url string, headers ...string) *httptest.ResponseRecorder {
	handler := newServer(netip.MustParseAddrPort(address), o).guard.protect(siteAt(t, t.TempDir()).routes())
	return func(method, url string, headers ...string) *httptest.ResponseRecorder {
		request, answer := httptest.NewRequest(method, url, nil), httptest.NewRecorder()
		for ; len(headers) > 0; headers = headers[2:] {
			request.Header.Set(headers[0], headers[1])
		}
		handler.ServeHTTP(answer, request)
		if policy := answer.Header().Get("Content-Security-Policy"); !strings.HasPrefix(policy, "default-src 'none'") || strings.Contains(policy, "unsafe") {
			t.Errorf("%s %s has the policy %q", method, url, policy)
		}
		return answer
	}
}

func TestOnlyKnownHostsAreAnswered(t *testing.T) {
	o := Options{Token: testToken, Hosts: []string{"Switch.Example"}}
	onLoopback, elsewhere := guarded(t, "127.0.0.1:9794", o), guarded(t, "0.0.0.0:9794", o)
	for host, want := range map[string][2]int{
		"localhost:9794": {200, 200}, "LOCALHOST.": {200, 200}, "127.0.0.1:8000": {200, 200}, "[::1]:9794": {200, 200}, "[::1]": {200, 200},
		"switch.example:443": {200, 200},
		"192.0.2.1:9794":     {403, 200}, "[2001:db8::1]:9794": {403, 200},
		"other.example:9794": {403, 403}, "localhost.other.example": {403, 403}, "127.0.0.1.other.example": {403, 403},
	} {
		url, bearer := "http://"+host+"/", "Bearer "+testToken
		if got := [2]int{onLoopback("GET", url, "Authorization", bearer).Code, elsewhere("GET", url, "Authorization", bearer).Code}; got != want {
			t.Errorf("%s gets %v on loopback and elsewhere, want %v", host, got, want)
		}
	}
}

func TestTheSiteIsReadOnly(t *testing.T) {
	ask := guarded(t, "127.0.0.1:9794", Options{})
	for _, method := range []string{"POST", "PUT", "PATCH", "DELETE", "OPTIONS"} {
		if code := ask(method, "http://localhost/api/page").Code; code != http.StatusMethodNotAllowed {
			t.Errorf("%s gets %d", method, code)
		}
	}
	for _, path := range []string{"api/reload", "api/clear", "reload", "clear", "api/"} {
		if code := ask("GET", "http://localhost/"+path).Code; code != http.StatusNotFound {
			t.Errorf("%s gets %d", path, code)
		}
	}
}

func TestAnotherSiteMayOnlyLinkToThePage(t *testing.T) {
	ask := guarded(t, "127.0.0.1:9794", Options{})
	for path, want := range map[string]int{"": 200, "api/page": 403} {
		if code := ask("GET", "http://localhost/"+path, "Sec-Fetch-Site", "cross-site").Code; code != want {
			t.Errorf("/%s gets %d, want %d", path, code, want)
		}
	}
}

func TestATokenComesByURLCookieOrHeader(t *testing.T) {
	const url = "http://192.0.2.1:9794/"
	ask := guarded(t, "192.0.2.1:9794", Options{Token: testToken})
	for _, path := range []string{"", "app.js", "api/page", "api/explain", "?token=", "?token=0123456789", "base.css/../app.js"} {
		answer := ask("GET", url+path, "Authorization", "Bearer "+testToken+"x", "Cookie", "snoopd-9794=")
		if answer.Code != http.StatusUnauthorized || answer.Header().Get("Set-Cookie") != "" {
			t.Errorf("/%s gets %d without the token", path, answer.Code)
		}
	}
	cookie, err := http.ParseSetCookie(ask("GET", url+"?token=0123456789%22ab%3Bc%25d%2Bf").Header().Get("Set-Cookie"))
	if err != nil || !cookie.HttpOnly {
		t.Fatalf("the cookie is %v: %v", cookie, err)
	}
	if code := ask("GET", url+"api/page", "Cookie", cookie.Name+"="+cookie.Value).Code; code != http.StatusOK {
		t.Errorf("the cookie gets %d", code)
	}
}

func TestATokenIsMadeUpForEveryAddressButLoopback(t *testing.T) {
	seen := map[string]bool{}
	for address, needed := range map[string]bool{"127.0.0.1:1": false, "[::1]:1": false, "0.0.0.0:1": true, "[::]:1": true, "192.0.2.1:1": true} {
		s := newServer(netip.MustParseAddrPort(address), Options{})
		token := s.guard.token
		if needed && (len(token) < minTokenLength || seen[token] || !strings.HasSuffix(s.URL(), "/?token="+token)) || !needed && token != "" {
			t.Errorf("%s has the token %q and the URL %s", address, token, s.URL())
		}
		seen[token] = true
	}
}

func TestATokenFileReadsHoweverItWasSaved(t *testing.T) {
	file := filepath.Join(t.TempDir(), "token")
	for text, wantError := range map[string]string{
		testToken: "", testToken + "\n": "", "\ufeff " + testToken + "\r\n\r\n": "",
		"": "16 to 256", "\n": "16 to 256", "short": "16 to 256", strings.Repeat("x", 1<<20): "16 to 256",
		testToken + "\n" + testToken: "one word",
	} {
		if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		token, err := ReadToken(file)
		if wantError == "" && token != testToken || wantError != "" && (err == nil || !strings.Contains(err.Error(), wantError) || !strings.Contains(err.Error(), file)) {
			t.Errorf("%.40q gives %q, %v", text, token, err)
		}
	}
}
