package cli

import (
	"context"
	"errors"
	"fmt"
	"html"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/api/operator"
)

func (c *cli) consoleCommand() *cobra.Command {
	var onlyPrint bool
	cmd := command("console", "Open the web console, already logged in", "keyvalet console", func(cmd *cobra.Command, _ []string) error {
		link, err := fetch[operator.Link](cmd.Context(), c, http.MethodPost, "/api/console-links", nil)
		if err != nil {
			return err
		}
		if onlyPrint || !hasBrowser() {
			note("This link logs you in once, within two minutes:")
			say("%s", link.URL)
			return nil
		}
		page, err := writeRedirect(link.URL)
		if err != nil {
			return err
		}
		openBrowser(context.WithoutCancel(cmd.Context()), page)
		note("Opening the console in your browser. If it does not appear, run: keyvalet console --print")
		return nil
	})
	cmd.Flags().BoolVar(&onlyPrint, "print", false, "print the log-in link instead of opening it")
	return cmd
}

func hasBrowser() bool {
	return runtime.GOOS == "darwin" || runtime.GOOS == "windows" || os.Getenv("BROWSER")+os.Getenv("DISPLAY")+os.Getenv("WAYLAND_DISPLAY") != ""
}

// writeRedirect returns a private file that sends a browser to link, since anyone can read a command's arguments.
// The browser reads the file after this command has ended, so a later command removes it once its link has expired.
func writeRedirect(link string) (string, error) {
	const pattern = "keyvalet-console-*.html"
	earlier, _ := filepath.Glob(filepath.Join(os.TempDir(), pattern))
	for _, path := range earlier {
		if info, err := os.Lstat(path); err == nil && time.Since(info.ModTime()) > 2*time.Minute {
			_ = os.Remove(path)
		}
	}
	file, err := os.CreateTemp("", pattern)
	if err != nil {
		return "", err
	}
	_, err = fmt.Fprintf(file, `<!doctype html><title>keyvalet</title><meta http-equiv="refresh" content="0;url=%s">`, html.EscapeString(link))
	return file.Name(), errors.Join(err, file.Close())
}
