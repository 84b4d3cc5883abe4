#compdef snoopd
# Completion of snoopd in zsh. The program itself says what may come next.

_snoopd() {
	local -a candidates
	candidates=(${(f)"$(${words[1]} __complete -- "${(@Q)words[2,CURRENT-1]}" "$PREFIX" 2>/dev/null)"})
	compset -P 1 '--*='
	if [[ $candidates[1] == :files ]]; then
		_files
	else
		candidates=("${(@)candidates/$'\t'/:}")
		_describe snoopd candidates
	fi
}

if [[ $funcstack[1] == _snoopd ]]; then
	_snoopd "$@"
else
	compdef _snoopd snoopd
fi
