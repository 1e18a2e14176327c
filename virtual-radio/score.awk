# Scores a rehearsal. It reads each device's values, and then the server's output, which is named by `results`.
BEGIN { FS = "," }

FILENAME != results {
    for (column = 1; column <= NF; column++) truth[FNR - 1, column] += $column / devices
    rows = FNR
    columns = NF
    next
}

function field(name) {
    match($0, "\"" name "\":[0-9]+")
    return substr($0, RSTART + length(name) + 3, RLENGTH - length(name) - 3) + 0
}

/"status":"ok"/ && field("devices") == devices {
    complete++
    round = field("round")
    floor += 1 / (6 * devices * (field("levels") - 1) ^ 2)
    match($0, /"mean":\[[^]]*/)
    split(substr($0, RSTART + 8, RLENGTH - 8), mean, ",")
    for (column = 1; column <= columns; column++) error += (mean[column] - truth[round, column]) ^ 2 / columns
}

END {
    print "The true means of the first rounds:"
    for (round = 0; round < 5 && round < rows; round++) {
        printf "%5d%33s", round, ""
        for (column = 1; column <= 3 && column <= columns; column++) printf " %8.4f", truth[round, column]
        print ""
    }
    if (complete) printf "%d rounds are ok with all %d devices heard, at %.2f times the floor.\n", complete, devices, error / floor
}
