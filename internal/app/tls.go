package app

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"

	"github.com/keyvalet/keyvalet/internal/base/textfile"
)

// serverTLS serves the certificate, key and client roots that are in their files now, so they can be renewed without a restart.
type serverTLS struct {
	files [3]string

	mu      sync.Mutex
	version [3]string
	current *tls.Config
}

// load reads the files if they have changed since the last time.
func (s *serverTLS) load() error {
	if s.files[0] == "" || s.files[1] == "" {
		return errors.New("HTTPS needs both a certificate and its key")
	}
	var version [3]string
	for i, path := range s.files {
		if info, err := os.Stat(path); err == nil {
			version[i] = fmt.Sprint(info.ModTime().UnixNano(), info.Size())
		}
	}
	if s.current != nil && version == s.version {
		return nil
	}
	s.version = version
	cert, certErr := textfile.ReadPEM(s.files[0])
	key, keyErr := textfile.ReadPEM(s.files[1])
	pair, err := tls.X509KeyPair(cert, key)
	if err := cmp.Or(certErr, keyErr, err); err != nil {
		return err
	}
	config := &tls.Config{Certificates: []tls.Certificate{pair}, MinVersion: tls.VersionTLS12, NextProtos: []string{"h2", "http/1.1"}}
	if s.files[2] != "" {
		config.ClientAuth, config.ClientCAs = tls.VerifyClientCertIfGiven, x509.NewCertPool()
		if err := addRoots(config.ClientCAs, s.files[2]); err != nil {
			return err
		}
	}
	s.current = config
	return nil
}

func (s *serverTLS) configFor(*tls.ClientHelloInfo) (*tls.Config, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.load(); err != nil {
		slog.Warn("the TLS files changed but cannot be used; still serving the old ones", "cause", err)
	}
	return s.current, nil
}
