# Completion of snoopd in fish. The program itself says what may come next.

function __snoopd_complete
	set -l words (commandline -opc)
	set -l current (commandline -ct)
	set -l flag (string match -r -- '^--[^=]*=' "$current")
	set -l candidates ($words[1] __complete -- $words[2..] "$current" 2>/dev/null)
	if test "$candidates[1]" = :files
		set candidates (__fish_complete_path (string replace -r -- '^--[^=]*=' '' "$current"))
	end
	for candidate in $candidates
		printf '%s%s\n' "$flag" $candidate
	end
end

complete -c snoopd -f -a '(__snoopd_complete)'
