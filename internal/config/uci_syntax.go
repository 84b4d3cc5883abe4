package config

import "strings"

// statement is one UCI command, split into words as a shell would.
type statement struct {
	line  int
	words []string
}

// isUCI goes by the first word outside comments, which TOML would follow with "=".
func isUCI(text string) bool {
	for line := range strings.Lines(text) {
		words := strings.Fields(fold(line))
		if len(words) == 0 || words[0][0] == '#' {
			continue
		}
		keyword := words[0] == "config" || words[0] == "package" || words[0] == "option" || words[0] == "list"
		return keyword && (len(words) == 1 || words[1][0] != '=')
	}
	return false
}

type uciScanner struct {
	rest string
	line int
}

func scanUCI(text string) ([]statement, error) {
	s := uciScanner{rest: text + "\n", line: 1}
	var statements []statement
	var current statement
	for s.rest != "" {
		switch c := s.rest[0]; {
		case c == ' ' || c == '\t':
			s.next()
		case strings.HasPrefix(s.rest, "\\\n"):
			s.next()
			s.next()
		case c == '#':
			s.rest = s.rest[strings.IndexByte(s.rest, '\n'):]
		case c == '\n' || c == ';':
			s.next()
			if current.words != nil {
				statements = append(statements, current)
			}
			current = statement{}
		default:
			if current.words == nil {
				current.line = s.line
			}
			word, err := s.word()
			if err != nil {
				return nil, err
			}
			current.words = append(current.words, word)
		}
	}
	if current.words != nil {
		statements = append(statements, current)
	}
	return statements, nil
}

func (s *uciScanner) next() byte {
	c := s.rest[0]
	s.rest = s.rest[1:]
	if c == '\n' {
		s.line++
	}
	return c
}

// word joins adjacent bare and quoted parts. A backslash escapes, except in single quotes.
func (s *uciScanner) word() (string, error) {
	var word strings.Builder
	var open byte
	var openedOn int
	for s.rest != "" && (open != 0 || strings.IndexByte(" \t\n;#", s.rest[0]) < 0) {
		switch c := s.next(); {
		case c == open:
			open = 0
		case open == 0 && (c == '\'' || c == '"'):
			open, openedOn = c, s.line
		case c == '\\' && open != '\'':
			if escaped := s.next(); escaped != '\n' { // the text ends in a newline, so there is one
				word.WriteByte(escaped)
			}
		default:
			word.WriteByte(c)
		}
	}
	if open != 0 {
		return "", errorAt(openedOn, "", "the quote %c is never closed", open)
	}
	return word.String(), nil
}
