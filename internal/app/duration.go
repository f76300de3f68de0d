package app

import (
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"
)

const day = 24 * time.Hour

// ParseDuration reads Go's durations, and whole days, like 30d.
func ParseDuration(text string) (time.Duration, error) {
	if number, ok := strings.CutSuffix(text, "d"); ok {
		days, err := strconv.ParseUint(number, 10, 16)
		return time.Duration(days) * day, err
	}
	return time.ParseDuration(text)
}

// DurationVar defines a flag that takes any duration which ParseDuration reads.
func DurationVar(f *pflag.FlagSet, target *time.Duration, name string, value time.Duration, usage string) {
	*target = value
	f.Var((*duration)(target), name, usage)
}

type duration time.Duration

func (*duration) Type() string { return "DURATION" }

func (d *duration) String() string {
	if *d == 0 {
		return ""
	}
	if length := time.Duration(*d); length%day == 0 {
		return strconv.Itoa(int(length/day)) + "d"
	}
	return time.Duration(*d).String()
}

func (d *duration) Set(text string) error {
	length, err := ParseDuration(text)
	if err != nil {
		return errors.New("it takes a duration, like 30m, 8h or 30d")
	}
	*d = duration(length)
	return nil
}
