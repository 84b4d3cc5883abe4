# Completion of snoopd in bash. The program itself says what may come next.

_snoopd() {
	local current=${COMP_WORDS[COMP_CWORD]} words=() word candidate
	# Bash makes three words of --flag=value.
	for word in "${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
		[[ $word == = ]] || words+=("$word")
	done
	[[ $current != = ]] || current=

	COMPREPLY=()
	while IFS=$'\t' read -r candidate _; do
		if [[ $candidate == :files ]]; then
			compopt -o default
		else
			printf -v candidate %q "$candidate"
			COMPREPLY+=("$candidate")
		fi
	done < <("${COMP_WORDS[0]}" __complete -- "${words[@]}" "$current" 2>/dev/null)
}

complete -F _snoopd snoopd
