# Owns a temporary folder and the server in it, for as long as standard input stays open.
# Prints the folder, then runs one command for each line that it reads and prints its status.
trap '' PIPE
# The server's user may be unable to enter the caller's TMPDIR.
home=$(mktemp -d -t xweir-db-XXXXXX 2>/dev/null || mktemp -d -p /tmp xweir-db-XXXXXX) && cd "$home" || exit
server=
# Patterns of the files that the server makes outside its folder.
leftovers=

# Asks the log and not the port, where somebody else's server could answer.
start() {
    : >log
    "$@" >>log 2>&1 &
    server=$!
    for _ in $(seq 6000); do
        grep -q -e 'ready to accept' -e 'ready for connections' -e 'serving .*client' -e 'process up' -e 'Start Seaweed S3' log && return
        kill -0 "$server" || break
        sleep 0.02
    done
    stop "$last_signal"
    return 1
}

stop() {
    [ -z "$server" ] || { kill "-$1" "$server"; wait "$server"; }
    server=
}

last_signal=$1
trap 'stop "$last_signal"; rm -rf "$home" $leftovers' EXIT
trap exit HUP INT TERM
echo "$home"
while read -r command; do
    eval "$command" </dev/null >log 2>&1
    echo $?
done
