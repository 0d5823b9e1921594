#!/usr/bin/env bash
# Shows that `rightlink torture` notices when a protection is taken out of the engine.
#
#   sabotage/run.sh [TEXT]    every mutation in mutations.txt, or those whose name contains TEXT
#   sabotage/run.sh --check   only that each mutation still matches its file exactly once
#
# The work is done in a temporary copy of the tree. Exit status: 0 if torture passed unpatched and
# failed with every mutation, 1 if it did not, 2 on any other failure.
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
crashes=${SABOTAGE_CRASHES:-5000}

die() {
    echo "sabotage: $*" >&2
    exit 2
}

# One entry in `names` for each mutation, and one in each of the others for each of its edits.
names=() owners=() files=() finds=() withs=()
while IFS= read -r line; do
    case $line in
        '' | '#'*) ;;
        'name: '*) names+=("${line#name: }") ;;
        'file: '*) file=${line#file: } ;;
        'find: '*) owners+=($((${#names[@]} - 1))) files+=("$file") finds+=("${line#find: }") ;;
        'with:'*) line=${line#with:} && withs+=("${line# }") ;;
        *) die "mutations.txt: cannot parse: $line" ;;
    esac
done <"$root/sabotage/mutations.txt"
((${#finds[@]} == ${#withs[@]})) || die "mutations.txt: each find needs one with"

for edit in "${!finds[@]}"; do
    count=$(grep -oF -- "${finds[edit]}" "$root/${files[edit]}" | wc -l) || true
    ((count == 1)) || die "'${names[owners[edit]]}' matches ${files[edit]} $count times"
done
if [[ ${1-} == --check ]]; then
    echo "${#names[@]} mutations match"
    exit 0
fi

tree=$(mktemp -d -t rightlink-sabotage-XXXXXX)
trap 'rm -rf "$tree"' EXIT
tar -C "$root" --exclude=target --exclude=.git -cf - . | tar -C "$tree" -xmf -
target=${SABOTAGE_TARGET:-$root/target/sabotage}
cd "$tree"

# Leaves the report in $tree/report, and the exit status in $status.
build_and_torture() {
    # Unoptimised, a rebuild takes a fraction of the time, and most mutations are caught at once.
    cargo build --quiet --locked --bin rightlink -p rightlink-tools --target-dir "$target" \
        --config profile.dev.opt-level=0 --config profile.dev.debug=false \
        --config 'profile.dev.package."*".opt-level=2' \
        --config profile.dev.package.rightlink-aio.opt-level=2 2>build.log ||
        die "the build failed: $(cat build.log)"
    status=0
    "$target/debug/rightlink" torture --seed 0 --crashes "$crashes" >report 2>errors || status=$?
    ((status <= 1)) || die "torture ended with status $status: $(cat errors)"
}

tried=0 missed=0
for mutation in "${!names[@]}"; do
    [[ ${names[mutation]} == *"${1-}"* ]] || continue
    edited=()
    for edit in "${!finds[@]}"; do
        ((owners[edit] == mutation)) || continue
        file=${files[edit]}
        [[ -e $file.intact ]] || { cp "$file" "$file.intact" && edited+=("$file"); }
        text=$(<"$file")
        printf '%s\n' "${text%%"${finds[edit]}"*}${withs[edit]}${text#*"${finds[edit]}"}" >"$file"
    done
    build_and_torture
    for file in "${edited[@]}"; do
        mv "$file.intact" "$file" && touch "$file"
    done
    tried=$((tried + 1))
    if ((status == 1)); then
        echo "caught  ${names[mutation]}, after $(grep -o '^[0-9]* crashes' report)"
        sed -n 's/^FAILED with /          /p' report | cut -c 1-150
    else
        echo "MISSED  ${names[mutation]}"
        missed=$((missed + 1))
    fi
done
((tried > 0)) || die "no mutation's name contains '${1-}'"

build_and_torture
if ((status != 0)); then
    echo "FAILED  without any mutation, so the above proves nothing"
    sed -n '/^FAILED/,$p' report
    exit 1
fi
echo "passed  without any mutation: $(tail -n 1 report)"
echo "$((tried - missed)) of $tried mutations caught"
((missed == 0))
