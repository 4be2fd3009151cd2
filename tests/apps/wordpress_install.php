<?php
// wordpress_install.php SITE PASSWORD USER...: installs WordPress with those users as authors, and prints the versions.
[, $site, $password] = $argv;
$authors = array_slice($argv, 3);
define('WP_INSTALLING', true);
require "$site/wp-load.php";
require ABSPATH . 'wp-admin/includes/upgrade.php';

// The installer would otherwise fetch a page to choose the permalinks.
add_filter('pre_http_request', fn() => new WP_Error('offline'));
wp_install('Test site', 'admin', 'admin@example.test', true, '', $password);
$wp_rewrite->set_permalink_structure('/archives/%post_id%');
$wp_rewrite->flush_rules(false);

// Comments appear at once, and nobody is mailed.
foreach (['comment_previously_approved', 'comments_notify', 'moderation_notify'] as $option) {
    update_option($option, 0);
}
foreach ($authors as $author) {
    $email = "$author@example.test";
    wp_insert_user(['user_login' => $author, 'user_pass' => $password, 'user_email' => $email, 'role' => 'author']);
}
echo "WordPress $wp_version on PHP ", PHP_VERSION, ' and ', $wpdb->get_var('SELECT VERSION()');
