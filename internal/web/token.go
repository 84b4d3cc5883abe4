package web

import (
	"fmt"
	"io"
	"os"
	"strings"
)

const (
	minTokenLength = 16
	maxTokenLength = 256
	maxTokenFile   = 4 << 10
)

// ReadToken returns the token in a file.
func ReadToken(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", fmt.Errorf("read the token: %w", err)
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, maxTokenFile))
	if err != nil {
		return "", fmt.Errorf("read the token: %w", err)
	}
	return ParseToken(string(text), path)
}

// ParseToken drops what an editor adds around a token, and refuses a weak one. Its error names the origin, never the token.
func ParseToken(text, origin string) (string, error) {
	token := strings.TrimSpace(strings.TrimPrefix(text, "\ufeff"))
	switch {
	case strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }):
		return "", fmt.Errorf("the token in %s must be one word of printable ASCII characters", origin)
	case len(token) < minTokenLength || len(token) > maxTokenLength:
		return "", fmt.Errorf("the token in %s must have %d to %d characters", origin, minTokenLength, maxTokenLength)
	}
	return token, nil
}
