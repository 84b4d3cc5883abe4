// Package spelling finds the word that a mistyped one was meant to be.
package spelling

import (
	"slices"
	"strings"
)

// Nearest returns the candidate that the fewest edits turn word into. There must be one.
func Nearest(word string, candidates []string) string {
	return slices.MinFunc(candidates, func(a, b string) int {
		if d := cost(word, a) - cost(word, b); d != 0 {
			return d
		}
		return len(a) - len(b)
	})
}

// Resembles reports whether word could be a slip for candidate.
func Resembles(word, candidate string) bool {
	return cost(word, candidate) <= min(2, len(word)-1)
}

// cost counts a word that was only cut short as one edit away.
func cost(word, candidate string) int {
	if strings.HasPrefix(candidate, word) {
		return 1
	}
	return editDistance(word[:min(len(word), 64)], candidate)
}

// editDistance is Levenshtein's.
func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			replace := diagonal
			if a[i] != b[j] {
				replace++
			}
			diagonal = row[j+1]
			row[j+1] = min(replace, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
