package main

import (
	"context"
	"fmt"
)

// benchAgainst measures each row with two binaries side by side, to show what a change has cost or gained.
func benchAgainst(ctx context.Context, ours *rig, o options) error {
	theirOptions := o
	theirOptions.binary, theirOptions.databaseURL = o.against, o.againstDatabaseURL
	theirs := &rig{}
	defer theirs.close()
	if err := theirs.start(ctx, theirOptions); err != nil {
		return err
	}
	fmt.Printf("\nThis binary's figures as shares of the other's: medians (min-max) of %d rounds.\n\n", o.rounds)
	if err := compareCalls(ctx, [2]*rig{ours, theirs}, o); err != nil {
		return err
	}
	return compareTransfers(ctx, [2]*rig{ours, theirs}, o)
}

// turns returns the order in which the two binaries run in a round. It alternates, since the first of a pair meets a colder machine.
func turns(round int) [2]int { return [2]int{round % 2, 1 - round%2} }

const againstFormat = "%-16s %18s %18s %18s\n"

func compareCalls(ctx context.Context, rigs [2]*rig, o options) (err error) {
	var rows [2][]*row
	for side, r := range rigs {
		if rows[side], err = r.rows(ctx, o); err != nil {
			return err
		}
	}
	fmt.Printf(againstFormat, "", "requests/s", "CPU/call", "median latency")
	for i, ours := range rows[0] {
		if ours.via != viaKeyvalet {
			continue
		}
		for round := range o.rounds {
			for _, side := range turns(round) {
				if err := rows[side][i].round(ctx, o.duration); err != nil {
					return err
				}
			}
		}
		theirs := rows[1][i]
		fmt.Printf(againstFormat, ours.name, ours.rate.shareOf(theirs.rate), ours.cpu.shareOf(theirs.cpu), ours.latency.shareOf(theirs.latency))
	}
	return nil
}

func compareTransfers(ctx context.Context, rigs [2]*rig, o options) error {
	for _, t := range transfers {
		if o.mebibytes == 0 || !o.wants(t.name) {
			continue
		}
		var speeds [2]series
		for round := range o.rounds {
			for _, side := range turns(round) {
				e, err := rigs[side].endpoint(ctx, viaKeyvalet, scope("h1"))
				if err != nil {
					return err
				}
				speed, err := t.speed(ctx, e, "/v/h1", o.mebibytes*mebibyte)
				if err != nil {
					return fmt.Errorf("%s: %w", t.name, err)
				}
				speeds[side] = append(speeds[side], speed)
			}
		}
		fmt.Printf(againstFormat, t.name, speeds[0].shareOf(speeds[1]), "-", "-")
	}
	return nil
}
