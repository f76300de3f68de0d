package main

import (
	"fmt"
	"slices"
)

// series has one figure for each round. Two series are compared round by round, since the machine's speed drifts.
type series []float64

func (s series) String() string { return fmt.Sprintf("%.0f", median(s)) }

func (s series) minus(base series) series {
	differences := slices.Clone(s)
	for i := range s {
		differences[i] -= base[i]
	}
	return differences
}

func (s series) shareOf(base series) string {
	shares := slices.Clone(s)
	for i := range s {
		shares[i] /= base[i]
	}
	return fmt.Sprintf("%.2f (%.2f-%.2f)", median(shares), slices.Min(shares), slices.Max(shares))
}

func median[T ~int64 | ~float64](values []T) T {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}
